//! The examples of one's own logic, and the layer that they stand on.

#[path = "../../examples/batches.rs"]
#[allow(dead_code, reason = "its `main`")]
mod batches;
mod keyed;
#[path = "../../examples/sessions.rs"]
#[allow(dead_code, reason = "its `main`")]
mod sessions;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use tidemark_core::{EventTime, Span};
use tidemark_pipeline::{Job, Pipeline};
use tidemark_runtime::Work;
use tidemark_testkit::OperatorHarness;
use tidemark_testkit::Simulation;

const VISITS: &str = include_str!("../../examples/visits.toml");

fn at(minute: i64) -> EventTime {
    EventTime(0) + Span::days(20_000) + Span::minutes(minute)
}

fn click(user: &str, minute: i64, page: &str) -> Value {
    json!({ "time": at(minute), "user_id": user, "page": page, "amount": 19.99 })
}

fn visit(user: &str, (started, ended): (i64, i64), pages: usize, is_checkout: bool) -> String {
    let spent = is_checkout.then_some(19.99);
    json!({ "user_id": user, "started": at(started), "ended": at(ended), "pages": pages, "spent": spent })
        .to_string()
}

#[test]
fn after_an_edit_of_its_fields_an_open_visit_ends_as_in_a_first_run() {
    let edited = VISITS
        .replace(r#"pages = "int", spent = "decimal(2)?""#, r#"spent = "decimal(4)?", note = "string?""#);
    let [mut old, mut new, mut fresh] =
        [VISITS, &edited, &edited].map(|text| OperatorHarness::new(text, sessions::build).unwrap());
    for harness in [&mut old, &mut fresh] {
        harness.send("clicks", [click("a", 0, "home"), click("a", 5, "cart")]).unwrap();
        harness.advance(at(3)).unwrap();
        harness.restart().unwrap();
    }
    new.saved = old.saved;
    new.restart().unwrap();
    let [found, expected] = [new, fresh].map(|mut harness| {
        harness.send("clicks", [click("a", 9, "checkout")]).unwrap();
        harness.advance(at(10)).unwrap();
        harness.take_json()
    });
    assert_eq!(found, expected);
    assert!(found[0].ends_with(r#""spent":19.9900,"note":null}"#), "{found:?}");
}

#[test]
fn a_visit_ends_at_a_checkout_or_after_thirty_quiet_minutes() {
    let mut harness = OperatorHarness::new(VISITS, sessions::build).unwrap();
    harness
        .send("clicks", [click("ann", 5, "checkout"), click("ann", 2, "home"), click("bo", 3, "home")])
        .unwrap();
    harness.advance(at(33)).unwrap();
    assert_eq!(harness.take_json(), [visit("ann", (2, 5), 2, true)]);

    harness.restart().unwrap();
    harness.send("clicks", [click("bo", 33, "home"), click("bo", 32, "late")]).unwrap();
    harness.advance(at(64)).unwrap();
    assert_eq!(harness.rows()[0].time, at(63));
    assert_eq!(harness.take_json(), [visit("bo", (3, 63), 2, false)]);
    assert_eq!((harness.out.counts.used, harness.out.counts.late, harness.out.late[0].time), (4, 1, at(32)));
}

/// Sends a day of clicks, and gives the visits that they make.
fn send_clicks(simulation: &mut Simulation) -> Vec<String> {
    let mut by_user = BTreeMap::<_, Vec<_>>::new();
    for step in 0..200_i64 {
        let (user, minute, is_checkout) = (format!("u{}", step * step % 11), step * 7, step % 9 == 0);
        let page = if is_checkout { "checkout" } else { "home" };
        simulation.send("clicks", step as usize % 3, click(&user, minute, page).to_string());
        by_user.entry(user).or_default().push((minute, is_checkout));
    }
    let mut visits = Vec::new();
    for (user, clicks) in by_user {
        for run in clicks.chunk_by(|before, next| !before.1 && next.0 - before.0 <= 30) {
            let (last, is_checkout) = run[run.len() - 1];
            visits.push(visit(
                &user,
                (run[0].0, if is_checkout { last } else { last + 30 }),
                run.len(),
                is_checkout,
            ));
        }
    }
    visits.sort();
    visits
}

#[test]
fn each_visit_reaches_the_files_once_however_the_jobs_crash() {
    let pipeline = Arc::new(Pipeline::parse(VISITS, Path::new("visits.toml"), &|_| None).unwrap());
    let mut faults = 0;
    for seed in 0..25 {
        let folder = tempfile::tempdir().unwrap();
        let build = |pipeline: &Arc<Pipeline>, job: &Arc<Job>| match job.is_sink() {
            true => {
                let sink =
                    batches::Batches { folder: folder.path().into(), schema: job.inputs[0].schema.clone() };
                Ok(Some(Work::Sink(Box::new(sink))))
            }
            false => sessions::build(pipeline, job),
        };
        let mut simulation = Simulation::new(&pipeline, build, seed).unwrap().with_faults();
        let expected = send_clicks(&mut simulation);
        simulation.run().unwrap();
        simulation.finish().unwrap();
        faults += simulation.faults();

        let files = std::fs::read_dir(folder.path()).unwrap();
        let text =
            String::from_iter(files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap()));
        let mut lines = Vec::from_iter(text.lines());
        lines.sort();
        assert_eq!(lines, expected, "seed {seed}");
    }
    assert!(faults > 25);
}
