//! The two steps driven by hand: what is saved, what it costs, and the identity of rows.

use std::collections::{BTreeMap, BTreeSet};

use tidemark_core::{
    self as core, Advance, Batch, Changes, Fault, Logic, Operator, Origin, Origins, Output, Progress, RowId,
    Rows, Shuffle,
};
use tidemark_pipeline::Job;
use tidemark_runtime::Work;

use super::*;

const WATCH: &str = "watch = [{ from = 'points', by = ['host'], metric = 'value' }]";

struct Computed;

impl Origins for Computed {
    fn origin(&self, _row: usize) -> Origin {
        Origin::Computed
    }

    fn payload(&self, _row: usize) -> &[u8] {
        b""
    }
}

struct Rig {
    job: Arc<Job>,
    logic: Arc<dyn Logic>,
    operator: Box<dyn Operator>,
    saved: BTreeMap<Vec<u8>, Vec<u8>>,
    written: usize,
}

impl Rig {
    fn new(detect: &str) -> Self {
        let pipeline = parse(detect).unwrap();
        let job = Arc::clone(pipeline.job("alerts").unwrap());
        let Some(Work::Logic(logic)) = tidemark_detector::build(&pipeline, &job).unwrap() else { panic!() };
        Self { job, operator: logic.operator().unwrap(), logic, saved: BTreeMap::new(), written: 0 }
    }

    /// Takes a row for each host in this minute, lets the watermark pass it, and commits.
    fn commit(&mut self, minute: i64, hosts: u64) -> Result<Batch, Fault> {
        let (schema, now) = (&self.job.inputs[0].schema, time(minute * 60 + 1));
        let mut batch = Batch::new(schema);
        for host in 0..hosts {
            let row: [core::Value<'_>; 2] = [host.to_string().into(), (100.5 + (minute % 7) as f64).into()];
            batch.push(time(minute * 60), RowId(host.into()), row.as_slice());
        }
        let (mut shuffle, mut out) =
            (Shuffle::new(1), Output::new(&self.job.output.as_ref().unwrap().schema));
        let (range, watermark) = (0..batch.len(), EventTime::MIN);
        let rows = Rows { input: 0, batch: &batch, range, watermark, now, origins: &Computed };
        self.logic.prepare()?.push(&rows, &mut shuffle, &mut out)?;
        let at = |watermark| Progress { watermark, inputs: vec![watermark], now };
        shuffle.take(0).iter().try_for_each(|chunk| self.operator.merge(chunk, &at(watermark), &mut out))?;
        assert_eq!(self.operator.advance(&at(now), &mut out)?, Advance::Done);

        let mut changes = Changes::default();
        self.operator.save(&mut changes);
        for (key, value) in changes.drain() {
            self.written += key.len() + value.as_ref().map_or(0, Vec::len);
            match value {
                Some(value) => self.saved.insert(key, value),
                None => self.saved.remove(&key),
            };
        }
        Ok(out.rows)
    }

    fn restored(&self, detect: &str) -> Self {
        let mut rig = Self { saved: self.saved.clone(), ..Self::new(detect) };
        self.saved.iter().for_each(|(key, value)| rig.operator.restore(key, value).unwrap());
        rig
    }
}

#[test]
fn a_row_costs_a_small_part_of_a_model_and_a_restore_goes_on_the_same() {
    let all = format!("emit = 'all'\n{WATCH}");
    let mut rig = Rig::new(&all);
    for minute in 0..400 {
        let twin = (minute % 57 == 0).then(|| rig.restored(&all).commit(minute, 20));
        let rows = rig.commit(minute, 20);
        assert!(twin.is_none_or(|twin| twin == rows), "minute {minute}");
    }
    assert!(rig.written / (400 * 20) < 150, "{} bytes were written", rig.written);
    assert!(rig.saved.values().map(Vec::len).sum::<usize>() / 20 < 12_000);
}

#[test]
fn forgotten_keys_leave_the_saved_state() {
    let mut rig = Rig::new(&WATCH.replace(" }", ", forget = '5m' }"));
    rig.commit(0, 50).unwrap();
    rig.commit(4, 0).unwrap();
    assert_eq!(rig.operator.state_rows(), 50);
    rig.commit(6, 0).unwrap();
    assert_eq!((rig.operator.state_rows(), rig.saved.len()), (0, 1));
}

#[test]
fn one_key_too_many_stops_the_job_and_names_the_limit() {
    let mut rig = Rig::new(&format!("{WATCH}\n[limits]\nmax_detector_keys = 3"));
    (0..2).for_each(|minute| _ = rig.commit(minute, 3).unwrap());
    assert!(rig.commit(2, 4).unwrap_err().to_string().contains("max_detector_keys"));
}

#[test]
fn damaged_state_is_an_error_and_no_panic() {
    let mut rig = Rig::new(WATCH);
    (0..130).for_each(|minute| _ = rig.commit(minute, 1).unwrap());
    let (key, value) = rig.saved.iter().max_by_key(|(_, value)| value.len()).unwrap();
    let restore = |value: &[u8]| rig.logic.operator().unwrap().restore(key, value);
    assert!((1..value.len()).step_by(41).all(|cut| restore(&value[..cut]).is_err()));
    assert!(restore(&[0, 1, 9]).unwrap_err().to_string().contains("no watch"));
}

#[test]
fn each_alert_has_an_identity_that_a_new_threshold_or_order_keeps() {
    let ids = |watches: &[&str]| {
        let watches = watches.iter().map(|rest| format!("{{ from = 'points', metric = 'value', {rest} }}"));
        let mut rig = Rig::new(&format!("emit = 'all'\nwatch = [{}]", watches.collect::<Vec<_>>().join(",")));
        (0..2).flat_map(|minute| rig.commit(minute, 2).unwrap().ids).collect::<BTreeSet<_>>()
    };
    let (by_host, low, high) = ("by = ['host']", "method = 'zscore'", "method = 'zscore', threshold = 9");
    assert_eq!(ids(&[by_host, low, high]).len(), 12);
    assert_eq!(ids(&[by_host, low]), ids(&[high, by_host]));
}
