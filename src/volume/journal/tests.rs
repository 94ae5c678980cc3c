use super::*;
use crate::format::block_pointer::BlockPointer;

fn uberblock(txg: u64) -> Uberblock {
    let root = BlockPointer(std::array::from_fn(|word| word as u64));
    Uberblock { txg: Txg(txg), guid_sum: 7, root, ..Uberblock::from_words(&[]) }
}

/// Journals of released versions hold these, so they may never change.
#[test]
fn the_digests_and_the_layout_are_fixed() {
    assert_eq!(version_1::boot(b"a boot id\n"), 0x71aa_7fbb_df6d_1ddf);
    assert_eq!(version_1::anchor(&uberblock(5)), 0xd835_9fa0_1c1a_d3fb);
    assert_eq!(anchor(&uberblock(5)), 0xfb75_0043_3f73_ea1b);
    assert_eq!((HEADER_WORDS, TXG_SLOTS, RECORD_WORDS), (8, 3, 21));
}

#[test]
fn an_earlier_version_is_taken_up_and_a_later_one_refused() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let resume = |txg| Journal::resume(file.path(), &uberblock(txg), 3 << 20);
    let journal = Journal::create(Some(file.path()), 256, 0).unwrap();
    let [five, six] = [5, 6].map(|txg| version_1::anchor(&uberblock(txg)));
    let header = [version_1::MAGIC_VALUE, 256, version_1::boot(&boot_id()), ARMED, five, six, 0, 0];
    journal.words().iter().zip(header).for_each(|(word, value)| word.store(value, SeqCst));
    assert!(resume(4).unwrap().is_none());
    for _ in 0..2 {
        assert!(resume(6).unwrap().unwrap().is_armed());
        assert_eq!(journal.words()[MAGIC].load(SeqCst), MAGIC_VALUE);
    }
    file.as_file().set_len(byte_size(256, 0)).unwrap();
    journal.words()[AREA].store(0, SeqCst);
    journal.words()[MAGIC].store(VERSION_2, SeqCst);
    // A read-only import asks for no staging, and leaves the file to the earlier version.
    assert!(Journal::resume(file.path(), &uberblock(6), 0).unwrap().is_some());
    assert_eq!(journal.words()[MAGIC].load(SeqCst), VERSION_2);
    assert_eq!(resume(6).unwrap().unwrap().area_size(), 1 << 20);
    journal.words()[MAGIC].store(MAGIC_VALUE + 1, SeqCst);
    assert!(resume(6).err().unwrap().to_string().contains("a later version"));
}
