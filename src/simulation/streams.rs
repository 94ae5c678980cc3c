//! Streams that are crafted, stuck or too large. The mixed scenario cuts the power during them.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use futures_lite::future;

use super::life::check;
use super::plan::{POOL, Vdev, import_options};
use super::rig::{Rig, script};
use crate::engine::PoolHandle;
use crate::engine::replication::{self, Devices, Peer};
use crate::error::Result;
use crate::format::stream::{Encoder, Parser, Record};
use crate::format::{Guid, ObjectId, VolumeOffset};
use crate::pool::Caller;
use crate::pool::api::{
    Class, Command, DatasetCommand, Health, Notice, ReceiveRequest, Reply, SendOptions,
    SendRequest, SendSource,
};
use crate::runtime::{self, Buffer};

/// Holds a whole stream, and gives it out in pieces of any size.
#[derive(Default)]
pub struct Pipe {
    bytes: RefCell<Vec<u8>>,
    taken: Cell<usize>,
    /// Whether it hangs when it is written to, and when it has run dry.
    is_stuck: bool,
}

impl Peer for Pipe {
    async fn tell(&self, _: Notice) -> Result<()> {
        Ok(())
    }

    async fn write(&self, bytes: &[u8]) -> Result<()> {
        if self.is_stuck {
            future::pending::<()>().await;
        }
        self.bytes.borrow_mut().extend(bytes);
        Ok(())
    }

    async fn read(&self, buffer: &mut Buffer, start: usize) -> Result<usize> {
        runtime::sleep(Duration::from_micros(runtime::random() % 200)).await;
        let left = self.bytes.borrow().len() - self.taken.get();
        if left == 0 && self.is_stuck {
            future::pending::<()>().await;
        }
        let count =
            left.min(buffer.len() - start).min(1 + runtime::random() as usize % (256 << 10));
        let first = self.taken.replace(self.taken.get() + count);
        buffer[start..][..count].copy_from_slice(&self.bytes.borrow()[first..][..count]);
        Ok(count)
    }
}

/// A pool with no frontends.
impl Devices for PoolHandle {
    fn refuse_busy(&self, _: &[String]) -> Result<()> {
        Ok(())
    }

    async fn replace(
        &self,
        _: &[String],
        change: impl Future<Output = Result<Vec<String>>>,
    ) -> Result<Vec<String>> {
        change.await
    }

    async fn execute(&self, command: DatasetCommand) -> Result<()> {
        PoolHandle::execute(self, Command::Dataset(command), Caller::default()).await.map(drop)
    }
}

pub async fn send(pool: &PoolHandle, source: SendSource, options: SendOptions) -> Result<Vec<u8>> {
    let pipe = Pipe::default();
    Box::pin(replication::send(pool, SendRequest { source, options }, &pipe)).await?;
    Ok(pipe.bytes.take())
}

pub async fn receive(pool: &PoolHandle, request: ReceiveRequest, stream: &[u8]) -> Result<()> {
    let pipe = Pipe { bytes: stream.to_vec().into(), ..Pipe::default() };
    Box::pin(replication::receive(pool, request, Caller::default(), &pipe, pool)).await
}

pub fn snapshot(name: &str) -> SendSource {
    SendSource::Snapshot(format!("{POOL}/{name}"))
}

pub fn into(name: &str) -> ReceiveRequest {
    ReceiveRequest { destination: format!("{POOL}/{name}"), ..ReceiveRequest::default() }
}

/// Leaves a receive that can be resumed.
pub async fn receive_in_part(rig: &Rig, name: &str, destination: &str) {
    let stream = send(&rig.pool, snapshot(name), SendOptions::default()).await.unwrap();
    let request = ReceiveRequest { resumable: true, ..into(destination) };
    receive(&rig.pool, request, &stream[..stream.len() - 1]).await.unwrap_err();
}

async fn names(rig: &Rig) -> Vec<String> {
    let Ok(Reply::Datasets(all)) = rig.execute(Command::Datasets).await else { panic!() };
    all.into_iter().map(|dataset| dataset.name).collect()
}

async fn with_noise(name: &str, size: usize) -> Rig {
    let rig = Rig::create(&[Vdev::plain(Class::Normal, 1)]).await;
    rig.add_volume(name, size as u64, true).await.unwrap();
    let mut data = Buffer::new(size);
    fastrand::Rng::with_seed(1).fill(&mut data);
    rig.volume(name).write(&rig.pool.queue(), VolumeOffset(0), &data).await.unwrap();
    rig.snapshot(&format!("{name}@1")).await.unwrap();
    rig
}

async fn assert_sound(rig: Rig) {
    assert_eq!(check(&rig.export().await).await.faults, [""; 0]);
}

fn records_of(mut stream: &[u8]) -> Vec<(Record, Vec<u8>)> {
    let (mut parser, mut records) = (Parser::new(true), Vec::new());
    while !parser.is_finished() {
        let given = parser.step(stream.split_off(..parser.wanted()).unwrap()).unwrap();
        records.extend(given.map(|(record, payload)| (record, payload.to_vec())));
    }
    records
}

/// Changes one record, and makes the checksums right again.
fn craft(mut records: Vec<(Record, Vec<u8>)>, random: &mut fastrand::Rng) -> Vec<u8> {
    let (index, other) = (random.usize(..records.len()), random.usize(..records.len()));
    let edges =
        [0, 1, 2, 3, 31, 511, 512, 1 << 14, 1 << 24, 1 << 48, 1 << 60, u64::MAX - 511, u64::MAX];
    let (number, field) = (random.choice(edges).unwrap(), random.u8(..4));
    match (random.u8(..8), &mut records[index]) {
        (0, _) => drop(records.remove(index)),
        (1, _) => records.swap(index, other),
        (2, record) => {
            let twin = record.clone();
            records.insert(other, twin);
        }
        (3 | 4, (_, payload)) if !payload.is_empty() => {
            let place = random.usize(..payload.len().min(if field < 2 { 128 } else { 4096 }));
            payload[place] = random.u8(..);
        }
        (_, (Record::Begin(begin), _)) => match field {
            0 => {
                begin.name =
                    random.choice(["x@y", "@", "tank/g/../v@1", "tank/g/%recv@1"]).unwrap().into()
            }
            1 => begin.from = Some(Guid(number)),
            2 => begin.flags ^= 1 << random.u8(..4),
            _ => begin.features ^= 1 << random.u8(16..28),
        },
        (_, (Record::Object(object), _)) => match field {
            0 => object.id = ObjectId(number),
            1 => object.block_size = number.min(1 << 30) as usize,
            2 => object.slots = number as u8,
            _ => object.object_type.0 = random.u8(..54),
        },
        (_, (Record::Write(write), _)) if field == 0 => write.object = ObjectId(number),
        (_, (Record::Write(write), _)) => write.offset = number,
        (_, (Record::Free { offset, length, .. }, _)) => {
            *if field < 2 { offset } else { length } = number
        }
        (_, (Record::FreeObjects { first, count }, _)) => {
            *if field < 2 { &mut first.0 } else { count } = number
        }
        _ => {}
    }
    let (mut encoder, mut stream) = (Encoder::default(), Vec::new());
    for (record, payload) in records {
        stream.extend(encoder.header(&record, &payload, None));
        stream.extend(payload);
        if matches!(record, Record::Begin(begin) if begin.is_package) {
            stream.extend(encoder.header(&Record::End, &[], None));
        }
    }
    stream
}

#[test]
fn a_crafted_stream_is_refused_or_harms_nothing() {
    script(async {
        let rig = with_noise("g/v", 64 << 10).await;
        rig.put("g/v", 3).await;
        rig.snapshot("g/v@2").await.unwrap();
        rig.snapshot("g@2").await.unwrap();
        let first = send(&rig.pool, snapshot("g/v@1"), SendOptions::default()).await.unwrap();
        let from = Some(format!("{POOL}/g/v@1"));
        let later = send(&rig.pool, snapshot("g/v@2"), SendOptions { from, ..Default::default() });
        let later = records_of(&later.await.unwrap());
        let tree =
            send(&rig.pool, snapshot("g@2"), SendOptions { replicate: true, ..Default::default() });
        let tree = records_of(&tree.await.unwrap());
        let (own, mut refused) = (names(&rig).await, 0);
        for seed in 0..super::scale(100) {
            let mut random = fastrand::Rng::with_seed(seed);
            if seed % 2 == 0 {
                receive(&rig.pool, into("copy"), &first).await.unwrap();
                rig.put("copy", 5).await;
                let (before, request) =
                    (names(&rig).await, ReceiveRequest { force: true, ..into("copy") });
                if receive(&rig.pool, request, &craft(later.clone(), &mut random)).await.is_err() {
                    assert!(
                        names(&rig).await == before && rig.holds("copy", 5).await,
                        "seed {seed}"
                    );
                    refused += 1;
                }
            } else {
                let crafted = craft(tree.clone(), &mut random);
                refused += u64::from(receive(&rig.pool, into("copy"), &crafted).await.is_err());
            }
            assert_eq!(
                super::rig::status_of(&rig.pool).await.health,
                Health::Online,
                "seed {seed}"
            );
            if seed % 16 < 2 {
                assert_eq!(check(&rig.machine).await.faults, [""; 0], "seed {seed}");
            }
            let _ = rig.destroy("copy").await;
            assert_eq!(names(&rig).await, own, "seed {seed}");
        }
        assert!((super::scale(20)..super::scale(90)).contains(&refused), "{refused}");
        assert_sound(rig).await;
    });
}

#[test]
fn a_stuck_pipe_stalls_nothing_else() {
    script(async {
        let rig = with_noise("v", 6 << 20).await;
        let stream = send(&rig.pool, snapshot("v@1"), SendOptions::default()).await.unwrap();
        let outward = Pipe { is_stuck: true, ..Pipe::default() };
        let inward =
            Pipe { bytes: stream[..3 << 20].to_vec().into(), is_stuck: true, ..Pipe::default() };
        let request = SendRequest { source: snapshot("v@1"), options: SendOptions::default() };
        let sending = Box::pin(replication::send(&rig.pool, request, &outward));
        let receiving =
            replication::receive(&rig.pool, into("copy"), Caller::default(), &inward, &rig.pool);
        let others = async {
            runtime::sleep(Duration::from_secs(60)).await;
            for version in 1..8 {
                rig.put("v", version).await;
                rig.sync().await;
            }
            for name in ["v@1", "copy"] {
                assert!(rig.destroy(name).await.unwrap_err().to_string().contains("busy"));
            }
            Ok(())
        };
        let all = future::or(others, future::or(sending, Box::pin(receiving)));
        runtime::timeout(Duration::from_secs(600), all).await.expect("no stall").unwrap();
        // The engine clears up after a receive that is gone without a word.
        runtime::sleep(Duration::from_secs(2)).await;
        rig.destroy("v@1").await.unwrap();
        assert_eq!(names(&rig).await, [POOL, &format!("{POOL}/v")]);
        assert_sound(rig).await;
    });
}

#[test]
fn a_stream_that_does_not_fit_is_refused_and_can_be_resumed_once_it_does() {
    script(async {
        let rig = with_noise("v", 8 << 20).await;
        let stream = send(&rig.pool, snapshot("v@1"), SendOptions::default()).await.unwrap();
        let room = rig.bytes(POOL, "available").await;
        rig.add_volume("thick", (room - (5 << 20)) / (1 << 20) * (15 << 16), false).await.unwrap();
        let before = names(&rig).await;
        let error = receive(&rig.pool, into("copy"), &stream).await.unwrap_err().to_string();
        assert!(error.contains("out of space") && names(&rig).await == before, "{error}");
        super::status::wait(&rig.pool).await;
        let request = ReceiveRequest { resumable: true, ..into("copy") };
        let error = receive(&rig.pool, request.clone(), &stream).await.unwrap_err().to_string();
        let token = error.rsplit(' ').next().unwrap().to_owned();
        rig.put("thick", 1).await;
        let rig = Rig::import(&rig.export().await, &import_options()).await.unwrap();
        rig.destroy("thick").await.unwrap();
        let rest = send(&rig.pool, SendSource::Token(token), SendOptions::default()).await.unwrap();
        assert!(rest.len() < stream.len() - (1 << 20));
        receive(&rig.pool, request, &rest).await.unwrap();
        let [mut original, mut copy] = [(); 2].map(|()| Buffer::new(8 << 20));
        rig.volume("v").read(VolumeOffset(0), &mut original).await.unwrap();
        rig.volume("copy").read(VolumeOffset(0), &mut copy).await.unwrap();
        assert!(*original == *copy);
        assert_sound(rig).await;
    });
}
