//! The servers to break, and a seeded schedule of what goes wrong.

use std::thread;
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use tidemark_e2e::{PrivateClickHouse, PrivateKafka, Proxy, Sandbox, Weather};

use super::fleet::{Fleet, SERVICES};

const BROKERS: usize = 3;
const SESSION_MS: u64 = 4000;
const TRANSACTION_MS: u64 = 6000;
/// A fault tells most when work is in flight, so each waits this long at most for the pipeline to move.
const LONGEST_LULL: Duration = Duration::from_secs(8);

/// The services reach the servers through the proxies. The test's own clients go straight to them.
pub struct Cluster {
    kafka: PrivateKafka,
    clickhouse: PrivateClickHouse,
    kafka_proxies: [Proxy; BROKERS],
    clickhouse_proxy: Proxy,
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

/// The lines of a pipeline file that let a freeze of seconds outlast a session and a transaction.
pub fn short_timeouts() -> String {
    format!(
        "kafka.properties = {{ 'session.timeout.ms' = '{SESSION_MS}', 'heartbeat.interval.ms' = '500', \
         'transaction.timeout.ms' = '{TRANSACTION_MS}' }}"
    )
}

#[derive(Clone, Copy, Debug)]
enum Fault {
    /// `kill -9`, and a restart under the same name.
    Kill(&'static str),
    /// `kill -9`, and a new copy under another name.
    Replace(&'static str),
    Freeze(&'static str),
    /// A third copy, and later SIGTERM for one of the three.
    Scale(&'static str),
    KillBroker(usize),
    StopClickHouse {
        kill: bool,
    },
    KafkaLink(usize, Weather),
    ClickHouseLink(Weather),
}

/// Every kind of fault, and a kill of every service, in an order and on targets that the seed picks.
fn schedule(random: &mut Xoshiro256PlusPlus) -> Vec<Fault> {
    let mut faults = SERVICES.map(Fault::Kill).to_vec();
    let on_a_copy = [Fault::Replace, Fault::Freeze, Fault::Scale];
    faults.extend(on_a_copy.map(|fault| fault(SERVICES.choose(random).unwrap())));
    faults.push(Fault::KillBroker(random.random_range(1..=BROKERS)));
    faults.push(Fault::StopClickHouse { kill: random.random() });
    for weather in [Weather::Cut, Weather::LoseAnswers] {
        faults.push(Fault::KafkaLink(random.random_range(1..=BROKERS), weather));
        faults.push(Fault::ClickHouseLink(weather));
    }
    faults.shuffle(random);
    faults
}

/// Runs the seed's schedule, mends all that it broke, and says how many faults there were.
/// `progress` grows while the pipeline works. Faults overlap: each is mended in its own time.
pub fn inflict(seed: u64, cluster: &Cluster, fleet: &mut Fleet, progress: impl Fn() -> i64) -> usize {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(!seed);
    let faults = schedule(&mut random);
    let mut later = Later::default();
    thread::scope(|scope| {
        for fault in &faults {
            let (lull, before) = (Instant::now(), progress());
            later.pass(fleet, Duration::from_millis(random.random_range(300..1200)));
            while progress() <= before && lull.elapsed() < LONGEST_LULL {
                later.pass(fleet, Duration::from_millis(100));
            }
            let (pick, lasting) = (random.random::<u32>() as usize, random.random_range(700..2500));
            let lasting = Duration::from_millis(lasting);
            println!("  {:.0} {fault:?}", jiff::Timestamp::now());
            match *fault {
                Fault::KillBroker(broker) => {
                    cluster.kafka.kill(broker);
                    scope.spawn(move || after(lasting * 2, || cluster.kafka.restart()));
                }
                Fault::StopClickHouse { kill } => {
                    if kill {
                        cluster.clickhouse.kill()
                    } else {
                        cluster.clickhouse.stop()
                    }
                    scope.spawn(move || after(lasting, || cluster.clickhouse.restart()));
                }
                Fault::KafkaLink(broker, weather) => {
                    cluster.kafka_proxies[broker - 1].set(weather);
                    scope.spawn(move || {
                        after(lasting, || cluster.kafka_proxies[broker - 1].set(Weather::Clear))
                    });
                }
                Fault::ClickHouseLink(weather) => {
                    cluster.clickhouse_proxy.set(weather);
                    scope.spawn(move || after(lasting, || cluster.clickhouse_proxy.set(Weather::Clear)));
                }
                Fault::Kill(service) => fleet.restart(&victim(fleet, service, pick)),
                Fault::Replace(service) => {
                    fleet.kill(&victim(fleet, service, pick));
                    fleet.add(service);
                }
                Fault::Freeze(service) => {
                    let instance = victim(fleet, service, pick);
                    fleet.freeze(&instance, true);
                    let outlasting = Duration::from_millis(TRANSACTION_MS) + lasting;
                    later.at(outlasting, move |fleet| fleet.freeze(&instance, false));
                }
                Fault::Scale(service) => {
                    fleet.add(service);
                    later.at(lasting * 3, move |fleet| fleet.dismiss(&victim(fleet, service, pick)));
                }
            }
        }
        while !later.0.is_empty() {
            later.pass(fleet, Duration::from_millis(100));
        }
    });
    faults.len()
}

/// Never a frozen copy, which must live to wake.
fn victim(fleet: &Fleet, service: &str, pick: usize) -> String {
    let mut instances = fleet.instances(service);
    instances.retain(|instance| !fleet.is_frozen(instance));
    instances.sort();
    instances.swap_remove(pick % instances.len())
}

fn after(delay: Duration, action: impl FnOnce()) {
    thread::sleep(delay);
    action();
}

type Action = Box<dyn FnOnce(&mut Fleet)>;

/// What is yet to be done to the fleet, and when.
#[derive(Default)]
struct Later(Vec<(Instant, Action)>);

impl Later {
    fn at(&mut self, delay: Duration, action: impl FnOnce(&mut Fleet) + 'static) {
        self.0.push((Instant::now() + delay, Box::new(action)));
    }

    fn pass(&mut self, fleet: &mut Fleet, time: Duration) {
        thread::sleep(time);
        self.0.extract_if(.., |(due, _)| *due <= Instant::now()).for_each(|(_, action)| action(fleet));
        fleet.supervise();
    }
}
