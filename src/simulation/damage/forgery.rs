//! Changes to an encrypted volume by someone who has the disks, and makes every checksum right.

use std::sync::Arc;

use super::Specimen;
use crate::disk::simulated::{Drive, Machine};
use crate::format::block_pointer::{BlockPointer, Dva};
use crate::format::compress::Compression;
use crate::format::crypt::{Seal, Suite, indirect_mac};
use crate::format::object_type::ObjectType;
use crate::format::{VdevOffset, VolumeOffset, words};
use crate::pool::api::{Class, Command, DatasetCommand};
use crate::runtime::Buffer;
use crate::simulation::keys::{encrypted_rig, new_key};
use crate::simulation::plan::{POOL, Vdev, import_options};
use crate::simulation::rig::{Rig, script, stamped};
use crate::vdev::Leaf;

/// Changes five words of a block, from `start` on, by amounts that leave its fletcher4 as it is.
fn forge(drive: &Drive, pointer: &BlockPointer, start: usize) {
    for dva in pointer.dvas() {
        let (at, mut stored) = (Leaf::position(dva.offset.0), vec![0; pointer.psize()]);
        drive.peek(at, &mut stored);
        for (word, change) in stored[start..].as_chunks_mut().0.iter_mut().zip([1, -4, 6, -4, 1]) {
            *word = u32::from_le_bytes(*word).strict_add_signed(change).to_le_bytes();
        }
        drive.poke(at, &stored);
    }
}

/// Points to free space that has room for the whole block. No MAC covers how an indirect one is stored.
fn uncompressed(old: &BlockPointer) -> BlockPointer {
    let mut bytes = [0; BlockPointer::SIZE];
    old.write_to(&mut bytes);
    // The logical size becomes the physical one.
    bytes.copy_within(48..50, 50);
    let mut pointer = BlockPointer::from_bytes(&bytes);
    pointer.set_expansion(old.lsize(), Compression::Off);
    for (index, dva) in old.dvas().enumerate() {
        let (offset, asize) = (VdevOffset(dva.offset.0 + (4 << 20)), old.lsize() as u64);
        pointer.set_dva(index, Dva { offset, asize, ..dva });
    }
    pointer
}

/// What keeps the volume's first block from being read.
async fn obstacle(machine: &Arc<Machine>) -> String {
    // An import checks the latest indirect blocks, whose MACs need no key.
    let rig = match Rig::import(machine, &import_options()).await {
        Ok(rig) => rig,
        Err(error) => return error.to_string(),
    };
    let (name, key) = (format!("{POOL}/safe"), new_key(1).key);
    let load = DatasetCommand::LoadKey { name, key, dry_run: false };
    let remarks = rig.execute(Command::Dataset(load)).await.unwrap();
    let mut out = Buffer::new(16 << 10);
    let text = match rig.pool.served().first() {
        None => format!("{remarks:?}"),
        Some(served) => {
            served.volume.read(VolumeOffset(0), &mut out).await.unwrap_err().to_string()
        }
    };
    assert!(*out != *stamped(2));
    rig.destroy("safe").await.unwrap();
    text
}

#[test]
fn a_forged_block_gives_an_error() {
    script(async {
        let rig = encrypted_rig(Suite::DEFAULT, &[Vdev::plain(Class::Normal, 1)]).await;
        for (block, version) in [(0, 1), (1, 2), (9, 3)] {
            let (volume, offset) = (rig.volume("safe/v"), VolumeOffset(block << 14));
            volume.write(&rig.pool.queue(), offset, &stamped(version)).await.unwrap();
        }
        let specimen = Specimen::of(rig.export().await).await;
        let find = |kind, level| {
            let mut blocks = specimen.blocks.iter();
            blocks
                .find(|it| (it.pointer.object_type(), it.pointer.level()) == (kind, level))
                .unwrap()
        };
        let indirect = find(ObjectType::ZVOL, 1);
        let dnodes = &specimen.blocks[indirect.parent.unwrap().0];
        let mut forgeries = Vec::new();

        let machine = specimen.machine.fork();
        forge(&machine.drives()[0].1, &BlockPointer::from_bytes(&indirect.bytes), 4096);
        forgeries.push(machine);

        let mut swapped = indirect.bytes.clone();
        swapped[..256].rotate_left(128);
        forgeries.extend(specimen.with_block(indirect, swapped.clone()));
        let pointer = uncompressed(&indirect.pointer);
        let moved = super::Block { pointer, bytes: Vec::new(), parent: indirect.parent };
        forgeries.extend(specimen.with_block(&moved, swapped.clone()));

        // The MAC of an indirect block needs no key, but the one above it does.
        let altered = Specimen::of(specimen.machine.fork()).await;
        let mut pointer = indirect.overwrite(&altered.machine.drives()[0].1, &swapped).unwrap();
        pointer.set_seal(&Seal::of_mac(indirect_mac(&swapped)));
        let mut above = dnodes.bytes.clone();
        pointer.write_to(&mut above[indirect.parent.unwrap().1..]);

        forgeries.extend(altered.with_block(dnodes, above));

        let properties = find(ObjectType::ZVOL_PROP, 0);
        let mut larger = properties.bytes.clone();
        words::put(&mut larger, 8, 8 << 20);
        forgeries.extend(specimen.with_block(properties, larger));

        let is_volume = |it: &&super::Block| {
            it.pointer.object_type() == ObjectType::OBJSET && it.bytes[704] == 3
        };
        let objset = specimen.blocks.iter().find(is_volume).unwrap();
        let mut longer = objset.bytes.clone();
        longer[16] = 1;
        forgeries.extend(specimen.with_block(objset, longer));

        assert_eq!(forgeries.len(), 6);
        for (number, machine) in forgeries.iter().enumerate() {
            let text = obstacle(machine).await;
            assert!(text.contains("fails authentication"), "forgery {number}: {text}");
        }
    });
}
