//! `approx_percentile`: always one of the group's values, and within 1% of the one at the exact rank.

use std::collections::BTreeMap;

use tidemark_core::codec::{Put, Reader};
use tidemark_core::{Fault, Value};
use tidemark_pipeline::Function;

use super::accumulator::Failure;
use super::kind::Kind;
use super::state::{Place, State};

/// Floats share a bucket when they agree in sign, exponent and this many leading bits.
const BUCKET_BITS: u32 = 7;
const BUCKET_BYTES: usize = 26;

#[derive(Clone, Copy)]
struct Bucket {
    count: u64,
    least: f64,
    greatest: f64,
}

#[derive(Default)]
pub struct Buckets(BTreeMap<i32, Bucket>);

impl Buckets {
    fn insert(&mut self, new: Bucket) -> usize {
        let size = (new.least.abs().to_bits() >> (52 - BUCKET_BITS)) as i32;
        let bucket =
            self.0.entry(if new.least < 0.0 { !size } else { size }).or_insert(Bucket { count: 0, ..new });
        let grown = if bucket.count == 0 { BUCKET_BYTES } else { 0 };
        bucket.count = bucket.count.saturating_add(new.count);
        bucket.least = bucket.least.min(new.least);
        bucket.greatest = bucket.greatest.max(new.greatest);
        grown
    }
}

impl State for Buckets {
    fn add(&mut self, _: Kind, value: Value<'_>, _: Place) -> usize {
        // Adding zero turns -0.0 into 0.0.
        let number = value.as_f64().unwrap_or_default() + 0.0;
        self.insert(Bucket { count: 1, least: number, greatest: number })
    }

    fn merge(&mut self, _: Kind, other: &Self) {
        for bucket in other.0.values() {
            self.insert(*bucket);
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        out.put_usize(self.0.len());
        for bucket in self.0.values() {
            out.put_u64(bucket.count);
            out.put_f64(bucket.least);
            if bucket.count > 1 {
                out.put_f64(bucket.greatest);
            }
        }
    }

    fn read(&mut self, _: Kind, reader: &mut Reader<'_>) -> Result<(), Fault> {
        for _ in 0..reader.count()? {
            let (count, least) = (reader.u64()?, reader.f64()?);
            self.insert(Bucket { count, least, greatest: if count > 1 { reader.f64()? } else { least } });
        }
        Ok(())
    }

    fn result(&self, _: Kind, function: Function) -> Result<Value<'static>, Failure> {
        let Function::ApproxPercentile(fraction) = function else { return Ok(Value::Null) };
        let total = self.0.values().fold(0_u64, |total, bucket| total.saturating_add(bucket.count));
        let mut rank = ((fraction * total as f64).ceil() as u64).min(total).max(1);
        for bucket in self.0.values() {
            if rank <= bucket.count {
                return Ok(if rank <= bucket.count / 2 { bucket.least } else { bucket.greatest }.into());
            }
            rank -= bucket.count;
        }
        Ok(Value::Null)
    }
}
