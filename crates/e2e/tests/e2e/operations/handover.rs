//! A job that is scaled from one copy, which needs no shuffle topic, to two and back.

use serde_json::Value;
use tidemark_e2e::{Service, sandbox, wait_for_eq, wait_until};

use super::{STREAM, numbers, simultaneous};

const ONCE: &str = "[transform.once]\nfrom = 'events'\ndedupe = { on = ['n'], within = '1h' }\n";

fn shuffle_partitions(copy: &mut Service) -> usize {
    let progress: Value = serde_json::from_str(&copy.get("/progress").1).unwrap();
    let steps = progress["jobs"][0]["steps"].as_array().into_iter().flatten();
    let partitions = steps.filter_map(|step| step["partitions"].as_array()).flatten();
    partitions.filter(|it| it["topic"].as_str().unwrap().ends_with(".shuffle")).count()
}

#[test]
fn rows_go_through_the_shuffle_topic_only_while_copies_share_the_keys() {
    let sandbox = sandbox!();
    let file = sandbox.pipeline_with(&format!("{STREAM}{ONCE}"), "kafka.partitions = 2");
    sandbox.create_topic("events", 3);
    // Each round repeats all the ids before it, and says whether the shuffle topic got its rows.
    let shuffles = |ids: i64| {
        let records = || sandbox.read("once.shuffle").into_iter().filter_map(|record| record.payload);
        let before: usize = records().map(|payload| payload.len()).sum();
        sandbox.produce("events", simultaneous(0..ids));
        wait_until("the new ids", || sandbox.read("once").len() as i64 >= ids);
        records().map(|payload| payload.len()).sum::<usize>() > before + 10_000
    };
    let mut first = sandbox.service("transformer", &file);
    wait_for_eq("one copy to have all keys", 2, || shuffle_partitions(&mut first));
    assert!(!shuffles(1000));

    let mut second = sandbox.service("transformer", &file);
    wait_for_eq("an even share", (1, 1), || {
        (shuffle_partitions(&mut first), shuffle_partitions(&mut second))
    });
    assert!(shuffles(2000));

    first.terminate().assert_success();
    wait_for_eq("the other to have all keys", 2, || shuffle_partitions(&mut second));
    assert!(!shuffles(3000));

    second.kill();
    sandbox.produce("events", simultaneous(0..4000));
    sandbox.up_until_end(&file);
    assert_eq!(numbers(&sandbox.read_json("once")), Vec::from_iter(0..4000));
}
