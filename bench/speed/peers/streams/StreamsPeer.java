import java.math.BigDecimal;
import java.math.RoundingMode;
import java.time.Duration;
import java.util.Properties;
import java.util.concurrent.atomic.LongAdder;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.StreamsConfig;
import org.apache.kafka.streams.kstream.Consumed;
import org.apache.kafka.streams.kstream.EmitStrategy;
import org.apache.kafka.streams.kstream.Grouped;
import org.apache.kafka.streams.kstream.JoinWindows;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.kstream.Repartitioned;
import org.apache.kafka.streams.kstream.StreamJoined;
import org.apache.kafka.streams.kstream.TimeWindows;
import org.apache.kafka.streams.processor.api.ContextualFixedKeyProcessor;
import org.apache.kafka.streams.processor.api.FixedKeyRecord;
import org.apache.kafka.streams.state.Stores;
import org.apache.kafka.streams.state.WindowStore;

/** The four jobs in Kafka Streams, with exactly_once_v2. Input records are keyed by user. */
public final class StreamsPeer extends Peer {
    /** Repartitioning a backlog reorders time without bound, and a shorter grace drops events as late. */
    private static final Duration REORDERED = Duration.ofDays(1);
    private static final Duration MINUTE = Duration.ofMinutes(1);
    private static final Duration REMEMBER = Duration.ofMinutes(10);
    private static final int BACKLOG_COMMIT_MS = 2000;

    /** A backlog is worked off when all of it was read and nothing waits in a repartition topic. */
    private final LongAdder read = new LongAdder(), repartitioned = new LongAdder(), arrived = new LongAdder();

    public static void main(String[] arguments) throws Exception {
        new StreamsPeer().serve();
    }

    @Override
    Job start(Order order) throws Exception {
        read.reset();
        repartitioned.reset();
        arrived.reset();
        KafkaStreams streams = new KafkaStreams(topology(order).build(), settings(order));
        streams.setUncaughtExceptionHandler(error -> {
            fail(error);
            return null;
        });
        streams.start();
        while (streams.state() != KafkaStreams.State.RUNNING && read.sum() == 0) {
            Thread.sleep(10);
        }
        return new Job() {
            public void awaitEnd() throws Exception {
                while (order.isLive() || read.sum() < order.number("events") || arrived.sum() < repartitioned.sum()) {
                    if (streams.state().hasStartedOrFinishedShuttingDown()) {
                        throw new IllegalStateException("stopped before the end");
                    }
                    Thread.sleep(20);
                }
                streams.close();
            }

            public void stop() {
                streams.close();
            }
        };
    }

    private static Properties settings(Order order) {
        Properties settings = new Properties();
        settings.put("application.id", order.text("name"));
        settings.put("bootstrap.servers", order.text("brokers"));
        settings.put("state.dir", order.text("folder"));
        settings.put("processing.guarantee", "exactly_once_v2");
        settings.put("num.stream.threads", order.number("cores"));
        settings.put("commit.interval.ms", order.isLive() ? order.number("commit_ms") : BACKLOG_COMMIT_MS);
        settings.put("statestore.cache.max.bytes", 64 << 20);
        settings.put("producer.batch.size", 256 << 10);
        settings.put("producer.transaction.timeout.ms", 600_000);
        settings.put("producer.retry.backoff.ms", 5);
        // Event time is in the past, and the broker must not expire a changelog for that.
        settings.put("windowstore.changelog.additional.retention.ms", Duration.ofDays(36_500).toMillis());
        // Otherwise closed windows come out at most once a second, and the last ones never.
        settings.put(StreamsConfig.InternalConfig.EMIT_INTERVAL_MS_KSTREAMS_WINDOWED_AGGREGATION, 0L);
        if (order.isLive()) {
            settings.put("poll.ms", 10);
            settings.put("producer.linger.ms", 5);
        }
        return settings;
    }

    private StreamsBuilder topology(Order order) {
        StreamsBuilder builder = new StreamsBuilder();
        Consumed<String, Records.Event> consumed = Consumed.with(Serdes.String(), Records.events(order.text("job")))
            .withTimestampExtractor((record, previous) -> ((Records.Event) record.value()).time);
        KStream<String, Records.Event> events = builder.stream(order.text("input"), consumed);
        KStream<String, byte[]> results = switch (order.text("job")) {
            case "a" -> perMinute(events);
            case "b" -> perMinute(deduplicate(builder, events));
            case "c" -> join(events);
            default -> sliding(events, order.number("busy"));
        };
        results.to(order.text("output"), Produced.with(Serdes.String(), Serdes.ByteArray()));
        // Added last, so that an event counts as read only after the job has seen it.
        events.foreach((user, event) -> read.increment());
        return builder;
    }

    private <V> KStream<String, V> repartition(KStream<String, V> stream, Repartitioned<String, V> how) {
        return stream.peek((key, value) -> repartitioned.increment())
            .repartition(how)
            .peek((key, value) -> arrived.increment());
    }

    private static Records.Totals add(String key, long revenue, Records.Totals totals) {
        return new Records.Totals(totals.count() + 1, totals.revenue() + revenue);
    }

    private KStream<String, byte[]> perMinute(KStream<String, Records.Event> events) {
        var bySegment = events.map((user, e) -> KeyValue.pair(e.type + " " + e.country + " " + e.format, e.revenue));
        var store = Stores.inMemoryWindowStore("totals", REORDERED.plus(MINUTE), MINUTE, false);
        return repartition(bySegment, Repartitioned.with(Serdes.String(), Serdes.Long()))
            .groupByKey()
            .windowedBy(TimeWindows.ofSizeAndGrace(MINUTE, REORDERED))
            .aggregate(() -> new Records.Totals(0, 0), StreamsPeer::add,
                Materialized.<String, Records.Totals>as(store).withValueSerde(Records.TOTALS))
            .toStream()
            .map((key, totals) -> {
                String[] segment = key.key().split(" ");
                BigDecimal revenue = Records.money(totals.revenue());
                return KeyValue.pair(key.toString(), Records.json(
                    "window_start", Records.time(key.window().start()), "window_end", Records.time(key.window().end()),
                    "event_type", segment[0], "country", segment[1], "ad_format", segment[2],
                    "event_count", totals.count(), "total_revenue", revenue,
                    "avg_revenue", revenue.divide(BigDecimal.valueOf(totals.count()), 4, RoundingMode.HALF_UP)));
            });
    }

    /** An event's copies share its user and so its partition, which saves a repartition. */
    private static KStream<String, Records.Event> deduplicate(
            StreamsBuilder builder, KStream<String, Records.Event> events) {
        var store = Stores.persistentWindowStore("seen", REMEMBER.multipliedBy(2), REMEMBER, false);
        builder.addStateStore(Stores.windowStoreBuilder(store, Serdes.String(), Serdes.Boolean()));
        return events.processValues(KeepFirst::new, "seen");
    }

    /** Files ids under ten-minute periods: two point look-ups cost far less than a scan over time. */
    static final class KeepFirst extends ContextualFixedKeyProcessor<String, Records.Event, Records.Event> {
        private WindowStore<String, Boolean> seen;

        @Override
        public void process(FixedKeyRecord<String, Records.Event> record) {
            if (seen == null) {
                seen = context().getStateStore("seen");
            }
            String id = record.value().id;
            long period = record.timestamp() - record.timestamp() % REMEMBER.toMillis();
            if (seen.fetch(id, period) == null && seen.fetch(id, period - REMEMBER.toMillis()) == null) {
                seen.put(id, true, period);
                context().forward(record);
            }
        }
    }

    private KStream<String, Records.Sighting> side(KStream<String, Records.Event> events, String type) {
        var side = events.filter((user, e) -> e.type.equals(type))
            .map((user, e) -> KeyValue.pair(e.user + " " + e.campaign, new Records.Sighting(e.id, e.time, e.revenue)));
        return repartition(side, Repartitioned.with(Serdes.String(), Records.SIGHTING));
    }

    private KStream<String, byte[]> join(KStream<String, Records.Event> events) {
        return side(events, "click").join(side(events, "impression"),
            (click, shown) -> Records.json(
                "clicked_at", Records.time(click.time()), "shown_at", Records.time(shown.time()),
                "click_id", click.id(), "impression_id", shown.id(), "revenue", Records.money(click.revenue())),
            JoinWindows.ofTimeDifferenceAndGrace(Duration.ofMinutes(5), REORDERED).after(Duration.ZERO),
            StreamJoined.with(Serdes.String(), Records.SIGHTING, Records.SIGHTING));
    }

    private static KStream<String, byte[]> sliding(KStream<String, Records.Event> events, int busy) {
        return events.mapValues(event -> event.revenue)
            .groupByKey(Grouped.with(Serdes.String(), Serdes.Long()))
            .windowedBy(TimeWindows.ofSizeAndGrace(Duration.ofMinutes(5), MINUTE).advanceBy(Duration.ofSeconds(10)))
            .emitStrategy(EmitStrategy.onWindowClose())
            .aggregate(() -> new Records.Totals(0, 0), StreamsPeer::add,
                Materialized.with(Serdes.String(), Records.TOTALS))
            .toStream()
            .filter((key, totals) -> totals.count() >= busy)
            .map((key, totals) -> KeyValue.pair(key.key(), Records.json(
                "window_start", Records.time(key.window().start()), "window_end", Records.time(key.window().end()),
                "user_id", key.key(), "event_count", totals.count(), "total_revenue", Records.money(totals.revenue()))));
    }
}
