//! A job that packs its topic in place, while a copy of an earlier release still reads that topic.

use serde_json::json;
use tidemark_e2e::{Process, Record, Release, Service, sandbox, wait_for_eq};

const JOBS: &str = r#"
kafka.partitions = 1
stream.events.fields.n = "int"
transform.first = { from = "events", topic = "first" }
transform.second.from = "first"
"#;

#[test]
#[ignore = "make test-upgrade"]
fn packing_waits_until_the_last_copy_of_the_release_is_gone() {
    let (sandbox, release) = (sandbox!(), &Release::all()[0]);
    sandbox.create_topic("events", 1);
    let (old, new) = (sandbox.pipeline(JOBS), sandbox.pipeline_with(JOBS, "transform.first.packed = true"));
    let up = |file, job: &str, instance: &str| {
        let mut command = sandbox.tidemark("up", file);
        command.args(["--job", job, "--instance", instance]);
        command
    };
    let mut sent = 0;
    let mut packs_after_more = || {
        sandbox.produce("events", (sent..sent + 100).map(|n| Record::json(&json!({ "n": n }))));
        sent += 100;
        wait_for_eq("the rows", sent, || sandbox.read("second").len());
        sandbox.read("first").iter().filter(|record| record.packed_rows().is_some()).count()
    };
    Process::run(release.in_place_of(&up(&old, "first", "a")).arg("--until-end")).assert_success();
    let mut old_reader = Service::spawn(&mut release.in_place_of(&up(&old, "second", "a")));
    old_reader.wait_ready();
    let mut writer = Service::spawn(&mut up(&new, "first", "a"));
    writer.wait_for_log("stays JSON until job second");
    assert_eq!(packs_after_more(), 0);

    // The old copy comes back with no partition. It would get one as soon as the new copy stopped.
    old_reader.terminate().assert_success();
    let mut new_reader = Service::spawn(&mut up(&old, "second", "b"));
    assert_eq!(packs_after_more(), 0);
    let mut old_reader = Service::spawn(&mut release.in_place_of(&up(&old, "second", "c")));
    old_reader.wait_ready();
    new_reader.kill();
    let _new_reader = Service::spawn(&mut up(&new, "second", "b"));
    // Long enough for the writer to have looked twice.
    std::thread::sleep(std::time::Duration::from_secs(15));
    assert_eq!(packs_after_more(), 0);

    old_reader.terminate().assert_success();
    writer.wait_for_log("packed from now on");
    // The note that the wait is over is written between that line and the switch.
    tidemark_e2e::wait_until("a packed record", || packs_after_more() > 0);
    let comeback = Process::run(&mut release.in_place_of(&up(&old, "second", "c")));
    comeback.assert_code(1).assert_logged("newer release");
    assert_eq!(sandbox.read("dead_letters").len(), 0);
}
