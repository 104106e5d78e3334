//! `pipelines/ads.toml` as separate processes, broken in seeded ways while its money is counted.
//!
//! A seed fixes the traffic and the schedule. The operating system still decides where each fault lands.

pub mod audit;
pub mod compare;
mod expelled;
mod faults;
mod fleet;
mod recount;
pub mod traffic;
// The switch that it needs works in debug builds only.
#[cfg(debug_assertions)]
mod unprotected;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use tidemark_e2e::{PATIENCE, Process, Sandbox, has_program, now_ms, wait_until};

use audit::Audit;
use compare::Findings;
use faults::Cluster;
use fleet::Fleet;
use traffic::{EVENTS_A_MINUTE, MOST_MINUTES, PARTITIONS, Traffic};

/// An outage must not make a partition idle, or which rows are late would be down to luck. And with
/// every score written, a slip in the detector's state shows even where it raises no alert.
const CHANGES: &str = "stream.ad_events.idle = '1h'\ndetect.anomaly_alerts.emit = 'all'";
/// Past the join's range, the detector's history and the first click flood.
const FEWEST_MINUTES: i64 = 45;
/// A minute of event time passes each second.
const PACE: Duration = Duration::from_micros(1_000_000 / EVENTS_A_MINUTE as u64);

#[test]
fn faults_change_no_figure() {
    if !has_program("java", "default-jre-headless") {
        return;
    }
    let setting = |name: &str| match std::env::var(name).as_deref() {
        Err(_) => 1,
        Ok("random") => now_ms() as u64 % 1_000_000,
        Ok(text) => text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")),
    };
    let (first, seeds) = (setting("TIDEMARK_CHAOS_SEED"), setting("TIDEMARK_CHAOS_SEEDS"));
    assert!(seeds > 0, "there must be a seed to run");
    let cluster = Cluster::start();
    let results: Vec<_> = (first..first + seeds).map(|seed| (seed, run(seed, &cluster))).collect();

    let faults: usize = results.iter().map(|(_, (faults, _))| faults).sum();
    let failed: Vec<_> = results.iter().filter(|(_, (_, exact))| !exact).map(|(seed, _)| seed).collect();
    println!("{faults} faults over {seeds} seeds from {first}, {} answers lost", cluster.answers_lost());
    assert!(failed.is_empty(), "these seeds failed: {failed:?}. Repeat one with `make chaos SEED=n SEEDS=1`");
}

/// The number of faults, and whether every figure was right.
fn run(seed: u64, cluster: &Cluster) -> (usize, bool) {
    println!("seed {seed}");
    let (started, sandbox, logs) = (Instant::now(), cluster.sandbox(), logs(seed));
    let file = prepare(&sandbox, &cluster.addresses());
    assert_replicated(&sandbox);
    let mut fleet = Fleet::start(&sandbox, &file, &logs);
    let mut traffic = Traffic::new(seed);
    warm_up(&sandbox, &mut traffic, &mut fleet);

    let observer: BaseConsumer = sandbox.kafka.config().create().unwrap();
    let progress = || written(&observer, &sandbox.topic("clean_events"));
    let faults =
        while_feeding(&sandbox, &mut traffic, || faults::inflict(seed, cluster, &mut fleet, progress));

    let audit = Audit::new(&sandbox, &file, &traffic);
    let mut findings = settle(&mut fleet, || audit.topics_and_tables(&sandbox));
    if findings.is_empty() {
        // A repeat could still have been on its way.
        fleet.stop();
        findings = audit.topics_and_tables(&sandbox);
    }
    let exact = findings.is_empty() && fleet.crashes.is_empty();
    let (seconds, exits, repeats) = (started.elapsed().as_secs(), fleet.exits, traffic.repeats);
    println!(
        "seed {seed}: {faults} faults in {seconds} s, {exits} copies gave up, {repeats} events sent twice"
    );
    if exact {
        println!("seed {seed}: exact in topics and tables: {}", audit.counts());
    } else {
        println!("seed {seed}: FAILED, logs in {}\n{findings}{}", logs.display(), fleet.crashes.join("\n"));
    }
    drop(fleet);
    if exact {
        let _ = std::fs::remove_dir_all(&logs);
    }
    sandbox.kafka.delete_topics(&sandbox.name);
    sandbox.clickhouse.using("default").query(&format!("DROP DATABASE IF EXISTS {}", sandbox.name));
    (faults, exact)
}

fn logs(seed: u64) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("chaos/seed-{seed}"))
}

fn prepare(sandbox: &Sandbox, addresses: &str) -> PathBuf {
    let changes = [CHANGES, &faults::short_timeouts(), addresses].join("\n");
    let file = sandbox.shipped_pipeline_with("ads.toml", &changes);
    sandbox.create_topic("ad-events", PARTITIONS);
    Process::run(&mut sandbox.tidemark("topics", &file)).assert_success();
    file
}

fn assert_replicated(sandbox: &Sandbox) {
    let metadata = sandbox.kafka.admin().inner().fetch_metadata(None, PATIENCE).unwrap();
    for topic in metadata.topics() {
        assert!(topic.partitions().iter().all(|each| each.replicas().len() == 3), "{}", topic.name());
    }
}

/// Sends four minutes, and waits until each job has closed one, so that a far older event must be late.
fn warm_up(sandbox: &Sandbox, traffic: &mut Traffic, fleet: &mut Fleet) {
    sandbox.produce("ad-events", (0..4 * EVENTS_A_MINUTE).flat_map(|_| traffic.next(false)));
    wait_for_watermarks(sandbox, || {
        fleet.supervise();
        assert!(fleet.crashes.is_empty() && fleet.exits == 0, "a copy ended before any fault");
    });
}

/// Waits until each job that can find a row late has closed a window.
pub fn wait_for_watermarks(sandbox: &Sandbox, mut meanwhile: impl FnMut()) {
    for stream in ["windowed_results", "campaign_results", "attributed_clicks"] {
        wait_until(&format!("a final row in {stream}"), || {
            meanwhile();
            sandbox.read_json(stream).iter().any(|row| row["is_final"] != false)
        });
    }
}

/// Feeds the pipeline while `work` runs, and then closes its windows.
fn while_feeding<T>(sandbox: &Sandbox, traffic: &mut Traffic, work: impl FnOnce() -> T) -> T {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    let paced = std::iter::from_fn(|| {
        let hurry = done.load(Ordering::Relaxed);
        if !hurry {
            thread::sleep(PACE);
        }
        (traffic.minutes() < if hurry { FEWEST_MINUTES } else { MOST_MINUTES }).then(|| traffic.next(true))
    });
    let result = thread::scope(|scope| {
        scope.spawn(|| sandbox.produce("ad-events", paced.flatten()));
        let _also_on_a_panic = Done(&done);
        work()
    });
    sandbox.produce("ad-events", traffic.close());
    result
}

/// The sum of a topic's committed end offsets, leaving out any partition that does not answer.
fn written(observer: &BaseConsumer, topic: &str) -> i64 {
    let ends =
        (0..PARTITIONS).flat_map(|each| observer.fetch_watermarks(topic, each, Duration::from_millis(300)));
    ends.map(|(_, end)| end).sum()
}

/// Audits until all is right, or something is wrong that waiting cannot mend.
fn settle(fleet: &mut Fleet, audit: impl Fn() -> Findings) -> Findings {
    let start = Instant::now();
    loop {
        thread::sleep(Duration::from_secs(2));
        fleet.supervise();
        let findings = audit();
        if findings.is_empty()
            || findings.are_lasting()
            || !fleet.crashes.is_empty()
            || start.elapsed() > PATIENCE
        {
            return findings;
        }
    }
}
