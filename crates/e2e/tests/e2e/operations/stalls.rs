//! A job that cannot go on says why, and a stop that hangs is no success.

use std::net::TcpListener;
use std::time::Duration;

use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use tidemark_e2e::{Service, sandbox, wait_for, wait_for_eq};

use super::{COPY, STREAM, simultaneous};

fn wait_for_trouble(service: &mut Service, text: &str) {
    wait_for(text, || match service.get("/readyz") {
        (503, body) if body.contains(text) => Ok(()),
        other => Err(format!("{other:?}")),
    });
}

#[test]
fn a_silent_destination_and_an_open_transaction_are_named_and_a_hung_stop_exits_1() {
    let sandbox = sandbox!();
    // It takes connections, and never answers.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    let text = format!("{STREAM}{COPY}[export.hook]\nfrom = 'events'\nto = 'webhook'\nurl = '{url}'\n");
    sandbox.create_topic("events", 1);
    sandbox.produce("events", simultaneous(0..1));
    let mut config = sandbox.kafka.config();
    config.set("transactional.id", &sandbox.name).set("transaction.timeout.ms", "600000");
    let producer: BaseProducer = config.create().unwrap();
    producer.init_transactions(Duration::from_secs(60)).unwrap();
    producer.begin_transaction().unwrap();
    let (topic, payload) = (sandbox.topic("events"), simultaneous(1..2).next().unwrap().payload.unwrap());
    producer.send(BaseRecord::<(), _>::to(&topic).payload(&payload)).unwrap();
    producer.flush(Duration::from_secs(60)).unwrap();

    let file = sandbox.pipeline(&text);
    let (mut copier, mut exporter) =
        (sandbox.service("transformer", &file), sandbox.service("exporter", &file));
    exporter.wait_for_log("job export.hook is making no progress");
    wait_for_trouble(&mut exporter, "export.hook");
    wait_for_trouble(&mut copier, "open transaction");
    producer.commit_transaction(Duration::from_secs(60)).unwrap();
    wait_for_eq("the copies", 2, || sandbox.read("copy").len());
    copier.wait_ready();

    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", silent.local_addr().unwrap());
    silent.set_nonblocking(true).unwrap();
    let mut store = sandbox.service(
        "clickhouse-sink",
        &sandbox.pipeline_with(
            &format!("{STREAM}[store.raw]\nfrom = 'events'"),
            &format!("clickhouse.url = '{url}'"),
        ),
    );
    let _unanswered = wait_for("the store's request", || silent.accept().map_err(|error| error.to_string()));
    store.terminate().assert_code(1).assert_logged("without a last commit");
}
