import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonGenerator;
import com.fasterxml.jackson.core.JsonParser;
import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.math.BigDecimal;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.time.Instant;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;

/** JSON at the edges, by Jackson's streaming parser; a few bytes for repartition topics and state. */
final class Records {
    private static final JsonFactory JSON = new JsonFactory();

    /** Money is in millionths. Text that the job does not need stays null. */
    static final class Event {
        String id, user, campaign, type, country, format;
        long time, revenue;
    }

    record Totals(long count, long revenue) {}

    /** One side of the join. */
    record Sighting(String id, long time, long revenue) {}

    static final Serde<Totals> TOTALS = Serdes.serdeFrom(
        (topic, totals) -> totals == null ? null
            : ByteBuffer.allocate(16).putLong(totals.count()).putLong(totals.revenue()).array(),
        (topic, bytes) -> bytes == null ? null
            : new Totals(ByteBuffer.wrap(bytes).getLong(0), ByteBuffer.wrap(bytes).getLong(8)));

    static final Serde<Sighting> SIGHTING = Serdes.serdeFrom(
        (topic, seen) -> {
            byte[] id = seen.id().getBytes(StandardCharsets.UTF_8);
            return ByteBuffer.allocate(16 + id.length).putLong(seen.time()).putLong(seen.revenue()).put(id).array();
        },
        (topic, bytes) -> new Sighting(new String(bytes, 16, bytes.length - 16, StandardCharsets.UTF_8),
            ByteBuffer.wrap(bytes).getLong(0), ByteBuffer.wrap(bytes).getLong(8)));

    static Serde<Event> events(String job) {
        boolean segments = job.equals("a") || job.equals("b");
        boolean joins = job.equals("c");
        boolean ids = job.equals("b") || joins;
        return Serdes.serdeFrom((topic, event) -> null, (topic, bytes) -> {
            Event event = new Event();
            try (JsonParser json = JSON.createParser(bytes)) {
                json.nextToken();
                for (String name; (name = json.nextFieldName()) != null; ) {
                    json.nextToken();
                    switch (name) {
                        case "timestamp" -> event.time = Instant.parse(json.getText()).toEpochMilli();
                        case "revenue" -> event.revenue = json.getDecimalValue().movePointRight(6).longValueExact();
                        case "event_id" -> event.id = ids ? json.getText() : null;
                        case "user_id" -> event.user = joins ? json.getText() : null;
                        case "campaign_id" -> event.campaign = joins ? json.getText() : null;
                        case "event_type" -> event.type = segments || joins ? json.getText() : null;
                        case "country" -> event.country = segments ? json.getText() : null;
                        case "ad_format" -> event.format = segments ? json.getText() : null;
                        default -> json.skipChildren();
                    }
                }
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
            return event;
        });
    }

    static BigDecimal money(long millionths) {
        return BigDecimal.valueOf(millionths, 6);
    }

    static String time(long millis) {
        return Instant.ofEpochMilli(millis).toString();
    }

    /** A JSON object from names and values in turn. */
    static byte[] json(Object... fields) {
        ByteArrayOutputStream bytes = new ByteArrayOutputStream(256);
        try (JsonGenerator json = JSON.createGenerator(bytes)) {
            json.writeStartObject();
            for (int at = 0; at < fields.length; at += 2) {
                json.writeObjectField((String) fields[at], fields[at + 1]);
            }
            json.writeEndObject();
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        return bytes.toByteArray();
    }
}
