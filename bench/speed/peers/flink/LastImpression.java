import java.time.Duration;
import java.time.Instant;
import java.util.ArrayList;
import java.util.List;
import org.apache.flink.api.common.functions.OpenContext;
import org.apache.flink.api.common.state.ListState;
import org.apache.flink.api.common.state.ListStateDescriptor;
import org.apache.flink.api.common.typeinfo.TypeInformation;
import org.apache.flink.api.common.typeinfo.Types;
import org.apache.flink.streaming.api.functions.KeyedProcessFunction;
import org.apache.flink.types.Row;
import org.apache.flink.util.Collector;

/**
 * Credits each click to the latest impression of its key in the half hour before it. In SQL that would be an
 * interval join and then a ranking of its pairs, which costs far more.
 */
public final class LastImpression extends KeyedProcessFunction<String, Row, Row> {
    static final TypeInformation<Row> RESULT = Types.ROW_NAMED(
        new String[] {"timestamp", "click_id", "impression_id", "campaign_id", "revenue"},
        Types.INSTANT, Types.STRING, Types.STRING, Types.STRING, Types.BIG_DEC);
    private static final TypeInformation<Row> HELD =
        Types.ROW(Types.INSTANT, Types.STRING, Types.BOOLEAN, Types.STRING, Types.BIG_DEC);
    private static final Duration RANGE = Duration.ofMinutes(30);

    private transient ListState<Row> held;

    @Override
    public void open(OpenContext context) {
        held = getRuntimeContext().getListState(new ListStateDescriptor<>("held", HELD));
    }

    @Override
    public void processElement(Row event, Context context, Collector<Row> out) throws Exception {
        boolean isClick = event.getField("event_type").equals("click");
        Row kept = Row.of(event.getField("timestamp"), event.getField("event_id"), isClick,
            isClick ? event.getField("campaign_id") : null, isClick ? event.getField("revenue") : null);
        held.add(kept);
        context.timerService().registerEventTimeTimer(dueAt(kept));
    }

    @Override
    public void onTimer(long now, OnTimerContext context, Collector<Row> out) throws Exception {
        List<Row> left = new ArrayList<>();
        for (Row row : held.get()) {
            if (dueAt(row) > now) {
                left.add(row);
            } else if (isClick(row)) {
                out.collect(Row.of(time(row), row.getField(1), match(row), row.getField(3), row.getField(4)));
            }
        }
        held.update(left);
    }

    private Object match(Row click) throws Exception {
        Row best = null;
        for (Row row : held.get()) {
            boolean isInRange = !time(row).isAfter(time(click)) && !time(row).isBefore(time(click).minus(RANGE));
            if (!isClick(row) && isInRange && (best == null || time(row).isAfter(time(best)))) {
                best = row;
            }
        }
        return best == null ? null : best.getField(1);
    }

    /** When a click has met all its impressions, or an impression all its clicks. */
    private static long dueAt(Row row) {
        return time(row).toEpochMilli() + (isClick(row) ? 1 : RANGE.toMillis() + 2);
    }

    private static Instant time(Row row) {
        return row.getFieldAs(0);
    }

    private static boolean isClick(Row row) {
        return row.getFieldAs(2);
    }
}
