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
use tidemark_runtime::rig::Rig;
use tidemark_runtime::simulation::Simulation;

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
fn a_visit_ends_at_a_checkout_or_after_thirty_quiet_minutes() {
    let mut rig = Rig::new(VISITS, sessions::build).unwrap();
    rig.send("clicks", [click("ann", 5, "checkout"), click("ann", 2, "home"), click("bo", 3, "home")])
        .unwrap();
    rig.advance(at(33)).unwrap();
    assert_eq!(rig.take_json(), [visit("ann", (2, 5), 2, true)]);

    rig.restart().unwrap();
    rig.send("clicks", [click("bo", 33, "home"), click("bo", 32, "late")]).unwrap();
    rig.advance(at(64)).unwrap();
    assert_eq!(rig.rows[0].time, at(63));
    assert_eq!(rig.take_json(), [visit("bo", (3, 63), 2, false)]);
    assert_eq!((rig.counts.used, rig.counts.late, rig.late[0].time), (4, 1, at(32)));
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
