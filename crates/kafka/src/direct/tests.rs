//! The parsers on bytes that no sound broker sends. `e2e`'s `fetching` has the real broker's.

use std::io::{Cursor, Write};
use std::net::TcpListener;

use bytes::Bytes;
use openssl::hash::MessageDigest;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use tidemark_engine::failure::Failure;
use tidemark_engine::records::{Partition, Records};
use tidemark_pipeline::{Fetch, Kafka};

use super::answers::{self, FetchAnswer, Metadata, PartitionAnswer};
use super::batches::{Batches, Place};
use super::connection::exchange;
use super::decompress::Decompressor;
use super::error::{Error, Result};
use super::sasl::scram;
use super::support::Support;

const TRANSACTIONAL: i16 = 1 << 4;
const CONTROL: i16 = 1 << 5;
/// Where a batch's checksum begins, and what it covers.
const CHECKSUM: usize = 17;
const CHECKED: usize = 21;

fn unsigned(mut number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    [bytes, vec![number as u8]].concat()
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&unsigned(2 * bytes.len() as u64), bytes].concat()
}

fn compress(codec: i16, plain: &[u8]) -> Vec<u8> {
    match codec {
        1 => {
            let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
            encoder.write_all(plain).unwrap();
            encoder.finish().unwrap()
        }
        2 => snap::raw::Encoder::new().compress_vec(plain).unwrap(),
        3 => {
            let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
            encoder.write_all(plain).unwrap();
            encoder.finish().unwrap()
        }
        4 => zstd::encode_all(plain, 1).unwrap(),
        _ => plain.to_vec(),
    }
}

fn seal(batch: &mut [u8]) {
    let checksum = crc32c::crc32c(&batch[CHECKED..]);
    batch[CHECKSUM..CHECKED].copy_from_slice(&checksum.to_be_bytes());
}

/// A batch that spans `first..=last`, with a record at each of `kept`. Its value is its offset.
fn batch((first, last): (i64, i64), kept: &[i64], attributes: i16, producer: i64, key: &[u8]) -> Vec<u8> {
    let record = |offset: &i64| {
        let (delta, value) = (unsigned(2 * (offset - first) as u64), sized(offset.to_string().as_bytes()));
        sized(&[vec![0, 0], delta, sized(key), value, vec![2], sized(b"tidemark"), sized(b"x")].concat())
    };
    let records = compress(attributes & 7, &kept.iter().flat_map(record).collect::<Vec<_>>());
    let mut batch = first.to_be_bytes().to_vec();
    batch.extend((49 + records.len() as i32).to_be_bytes());
    batch.extend([0, 0, 0, 5, 2, 0, 0, 0, 0]);
    batch.extend(attributes.to_be_bytes());
    batch.extend(((last - first) as i32).to_be_bytes());
    batch.extend([0; 16].into_iter().chain(producer.to_be_bytes()).chain([0; 6]));
    batch.extend((kept.len() as i32).to_be_bytes().into_iter().chain(records));
    seal(&mut batch);
    batch
}

fn plain(first: i64, last: i64, codec: i16) -> Vec<u8> {
    batch((first, last), &Vec::from_iter(first..=last), codec, -1, b"key")
}

fn in_transaction(offset: i64, producer: i64) -> Vec<u8> {
    batch((offset, offset), &[offset], TRANSACTIONAL, producer, b"key")
}

fn marker(offset: i64, producer: i64, commits: bool) -> Vec<u8> {
    batch((offset, offset), &[offset], TRANSACTIONAL | CONTROL, producer, &[0, 0, 0, commits.into()])
}

/// The offsets that a step is given, and the one to fetch next. It asks each record for all that it has.
fn read_answer(answer: &PartitionAnswer, from: i64) -> Result<(Vec<i64>, i64)> {
    let (partition, mut offsets) = (Partition::new("t", 0), Vec::new());
    let mut batches = Batches::new(&partition, answer, Place { offset: from, epoch: None });
    while let Some(chunk) = batches.next_chunk(&mut Decompressor::default())? {
        let records = chunk.part(0..chunk.records.len());
        for index in 0..records.count() {
            let _ =
                (records.key(index), records.value(index), records.stamp(index), records.timestamp(index));
            offsets.push(records.offset(index).0);
        }
    }
    Ok((offsets, batches.place.offset))
}

fn read(bytes: &[u8], aborted: &[(i64, i64)], from: i64) -> Result<(Vec<i64>, i64)> {
    let records = Bytes::copy_from_slice(bytes);
    read_answer(&PartitionAnswer { records, aborted: aborted.to_vec(), ..PartitionAnswer::default() }, from)
}

#[test]
fn wherever_an_answer_is_cut_its_whole_batches_are_read_from_the_offset_asked_for() {
    let batches = Vec::from_iter(
        [0, 0, 1, 2, 0, 3, 4].into_iter().zip(0..).map(|(codec, n)| plain(3 * n, 3 * n + 2, codec)),
    );
    let all = batches.concat();
    for cut in 0..=all.len() {
        let ends = batches
            .iter()
            .scan(0, |end, batch| Some(std::mem::replace(end, *end + batch.len()) + batch.len()));
        let next = (3 * ends.filter(|end| *end <= cut).count() as i64).max(1);
        assert_eq!(read(&all[..cut], &[], 1), Ok((Vec::from_iter(1..next), next)), "cut at {cut}");
    }
}

#[test]
fn only_a_producer_s_aborted_transaction_is_left_out() {
    let log = [
        in_transaction(0, 7),
        in_transaction(1, 8),
        plain(2, 2, 0),
        marker(3, 7, false),
        in_transaction(4, 7),
        marker(5, 8, true),
        marker(6, 7, true),
        in_transaction(7, 7),
        marker(8, 7, false),
    ];
    assert_eq!(read(&log.concat(), &[(7, 7), (0, 7)], 0), Ok((vec![1, 2, 4], 9)));
}

#[test]
fn the_offsets_that_compaction_removed_are_passed() {
    let log = [
        batch((0, 9), &[2, 5], 0, -1, b""),
        batch((10, 19), &[], 3, -1, b""),
        batch((30, 39), &[31], 4, -1, b""),
    ];
    assert_eq!(read(&log.concat(), &[], 3), Ok((vec![5, 31], 40)));
}

#[test]
fn any_flipped_bit_under_the_checksum_stops_the_job_and_an_old_format_goes_to_librdkafka() {
    let sound = plain(0, 2, 0);
    for bit in 8 * CHECKSUM..8 * sound.len() {
        let mut damaged = sound.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        let found = read(&damaged, &[], 0);
        assert!(
            matches!(&found, Err(Error::Step(Failure::Fatal(why))) if why.contains("checksum")),
            "{found:?}"
        );
    }
    let mut old = sound;
    old[CHECKSUM - 1] = 1;
    assert!(matches!(read(&old, &[], 0), Err(Error::Unsupported(_))));
}

fn fetch_answer(records: &[u8]) -> Vec<u8> {
    let mut body = [vec![0; 10], vec![2], vec![9; 16], vec![2], vec![0; 6]].concat();
    body.extend([40_i64, 30, 0].into_iter().flat_map(i64::to_be_bytes));
    body.extend([vec![2], 7_i64.to_be_bytes().to_vec(), vec![0; 9], vec![255; 4]].concat());
    body.extend([unsigned(records.len() as u64 + 1), records.to_vec()].concat());
    body.extend([vec![1, 0, 13, 0, 0, 0, 4], 25_i64.to_be_bytes().to_vec(), vec![0; 3]].concat());
    body
}

fn mutate(bytes: &mut Vec<u8>, random: &mut Xoshiro256PlusPlus) {
    let at = random.random_range(0..bytes.len());
    match random.random_range(0..5) {
        0 => bytes[at] = random.random(),
        1 => bytes[at] ^= 1 << random.random_range(0..8),
        // A huge number in each spelling.
        2 => bytes.iter_mut().skip(at).take(random.random_range(1..12)).for_each(|byte| *byte = 0xff),
        3 => bytes.iter_mut().skip(at).zip([0x7f, 0xff, 0xff, 0xff]).for_each(|(byte, new)| *byte = new),
        _ => _ = bytes.splice(at..at, unsigned(random.random::<u64>() >> random.random_range(0..64))),
    }
}

#[test]
fn no_bytes_make_a_parser_panic_or_give_offsets_out_of_order() {
    let sound = FetchAnswer::read(&fetch_answer(b"abc").into()).unwrap().partitions.remove(0);
    assert_eq!((sound.high_watermark, sound.stable_end, sound.diverges_at), (40, 30, Some(25)));
    assert_eq!((sound.aborted, &sound.records[..]), (vec![(0, 7)], &b"abc"[..]));

    let others = [in_transaction(15, 7), marker(16, 7, false)];
    let log = Vec::from_iter((0..5).map(|n| plain(3 * n, 3 * n + 2, n as i16)).chain(others));
    let (mut random, mut read, mut refused) = (Xoshiro256PlusPlus::seed_from_u64(1), 0, 0);
    for round in 0..20_000 {
        let mut log = log.clone();
        if round % 4 > 0 {
            // With a fitting length and checksum, the damage reaches the codecs and the records.
            let batch = &mut log[random.random_range(0..7)];
            (0..random.random_range(1..4)).for_each(|_| mutate(batch, &mut random));
            let length = batch.len() as i32 - 12;
            batch[8..12].copy_from_slice(&length.to_be_bytes());
            seal(batch);
        }
        let mut body = fetch_answer(&log.concat());
        if round % 4 == 0 {
            body.truncate(random.random_range(1..2 * body.len()));
            (0..random.random_range(1..8)).for_each(|_| mutate(&mut body, &mut random));
        }
        let part = &body[random.random_range(0..body.len())..];
        let _ = (Metadata::read(part), answers::api_versions(part), answers::sasl_authenticate(part));
        for answer in FetchAnswer::read(&body.into()).into_iter().flat_map(|answer| answer.partitions) {
            match read_answer(&answer, 1) {
                Ok((offsets, next)) => {
                    assert!(
                        [&[0], &offsets[..], &[next]].concat().is_sorted_by(|a, b| a < b),
                        "round {round}"
                    );
                    read += 1;
                }
                Err(_) => refused += 1,
            }
        }
    }
    assert!(read > 2000 && refused > 2000, "{read} answers were read and {refused} refused");
}

#[test]
fn no_length_is_believed_before_its_bytes_have_come() {
    let answer = |length: u32| exchange(&mut Cursor::new([&length.to_be_bytes()[..], b"abc"].concat()), &[]);
    assert_eq!(answer(2), Ok(Bytes::from_static(b"ab")));
    assert!(matches!(answer(90_000_000), Err(Error::Unreachable(_))));
    assert!(matches!(answer(u32::MAX), Err(Error::Unsupported(_))));

    let (boast, mut out) = ([unsigned(90_000_000), vec![0, b'a']].concat(), Vec::new());
    assert!(Decompressor::default().decompress(2, &boast, &mut out).is_err());
    assert_eq!(out.capacity(), 0);
    let bomb = compress(4, &vec![0; 1 << 20]).repeat(200);
    assert!(Decompressor::default().decompress(4, &bomb, &mut out).is_err());
}

/// The values are those of RFC 7677's example.
#[test]
fn scram_proves_the_password_and_demands_the_broker_s_proof() {
    const NONCES: &str = "rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
    let log_in = |iterations: u32, verdict: &str| {
        let mut sent = Vec::new();
        let result = scram(MessageDigest::sha256(), ("user", "pencil"), &NONCES[..20], &mut |message| {
            sent.push(message);
            let challenge = format!("r={NONCES},s=W22ZaJ0SNY7soEsUEjb6gQ==,i={iterations}");
            Ok(if sent.len() == 1 { challenge.into() } else { verdict.into() })
        });
        (result.is_ok(), sent)
    };
    let right = "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=";
    let first = format!("n,,n=user,r={}", &NONCES[..20]);
    let proof = format!("c=biws,r={NONCES},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=");
    assert_eq!(log_in(4096, right), (true, vec![first.clone(), proof]));
    assert!(!log_in(4096, &right.replace('6', "7")).0);
    assert_eq!(log_in(1, right), (false, vec![first]));
}

#[test]
fn a_broker_from_before_topic_ids_is_left_to_librdkafka() {
    let settings_with = |newest_fetch: u8, fetch: Fetch| {
        let broker = TcpListener::bind("127.0.0.1:0").unwrap();
        let kafka = Kafka { brokers: broker.local_addr().unwrap().to_string(), fetch, ..Kafka::default() };
        let answering = std::thread::spawn(move || {
            let mut client = broker.accept().unwrap().0;
            let versions = [0, 1, 0, 0, 0, newest_fetch, 0, 3, 0, 0, 0, 12];
            client
                .write_all(&[&[0, 0, 0, 22, 0, 0, 0, 1, 0, 0, 0, 0, 0, 2], &versions[..]].concat())
                .unwrap();
            std::io::copy(&mut client, &mut std::io::sink()).unwrap();
        });
        let found = Support::new(&kafka).settings().map(|settings| settings.is_some());
        answering.join().unwrap();
        found
    };
    assert_eq!(settings_with(13, Fetch::Auto), Ok(true));
    assert_eq!(settings_with(12, Fetch::Auto), Ok(false));
    assert!(
        matches!(settings_with(12, Fetch::Direct), Err(Failure::Fatal(why)) if why.contains("Kafka 3.1"))
    );
}
