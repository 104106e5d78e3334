//! The servers to break.

use tidemark_e2e::{PrivateClickHouse, PrivateKafka, Proxy, Sandbox};

pub const BROKERS: usize = 3;

/// The services reach the servers through the proxies. The test's own clients go straight to them.
pub struct Cluster {
    pub kafka: PrivateKafka,
    pub clickhouse: PrivateClickHouse,
    pub kafka_proxies: [Proxy; BROKERS],
    pub clickhouse_proxy: Proxy,
}

impl Cluster {
    pub fn start() -> Self {
        let kafka_proxies = [(); BROKERS].map(|()| Proxy::unconnected());
        let ports = kafka_proxies.each_ref().map(|proxy| format!("--proxy-port={}", proxy.address.port()));
        let kafka = PrivateKafka::start(&["--brokers=3", &ports[0], &ports[1], &ports[2]]);
        kafka_proxies
            .iter()
            .zip(kafka.proxied_brokers().split(','))
            .for_each(|(proxy, to)| proxy.forward_to(to));
        let clickhouse = PrivateClickHouse::start(&[]);
        Self { kafka, kafka_proxies, clickhouse_proxy: Proxy::to(clickhouse.url()), clickhouse }
    }

    pub fn sandbox(&self) -> Sandbox {
        Sandbox::on(self.kafka.brokers(), self.clickhouse.url())
    }

    /// The lines of a pipeline file that lead through the proxies.
    pub fn addresses(&self) -> String {
        let brokers = self.kafka_proxies.each_ref().map(|proxy| proxy.address.to_string()).join(",");
        format!("kafka.brokers = '{brokers}'\nclickhouse.url = '{}'", self.clickhouse_proxy.url())
    }

    pub fn answers_lost(&self) -> usize {
        self.kafka_proxies.iter().chain([&self.clickhouse_proxy]).map(Proxy::answers_lost).sum()
    }
}
