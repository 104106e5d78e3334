//! What a number or bytes stand for: Avro's logical types, and those of Kafka Connect and Debezium.

use jiff::tz::TimeZone;

use super::scalar::Scalar;
use crate::keys::Wish;

/// A time's number is how many of its unit make a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Logical {
    #[default]
    None,
    /// With its scale.
    Decimal(i32),
    Uuid,
    Json,
    Date,
    Clock(i64),
    Instant(i64),
    Local(i64),
}

const MILLIS: i64 = 1000;
const MICROS: i64 = 1_000_000;
const NANOS: i64 = 1_000_000_000;

impl Logical {
    /// Debezium's struct of a `scale` and a `value`, for a decimal column with no fixed scale.
    pub const SCALED_DECIMAL: &str = "io.debezium.data.VariableScaleDecimal";

    /// From Avro's `logicalType`, or the name of a Connect schema.
    pub fn named(name: &str, scale: i32) -> Self {
        let prefixes = ["org.apache.kafka.connect.data.", "io.debezium."];
        match prefixes.iter().find_map(|prefix| name.strip_prefix(prefix)).unwrap_or(name) {
            "decimal" | "Decimal" => Self::Decimal(scale),
            "uuid" => Self::Uuid,
            "json" | "data.Json" => Self::Json,
            "date" | "Date" | "time.Date" => Self::Date,
            "time-millis" | "Time" | "time.Time" => Self::Clock(MILLIS),
            "time-micros" | "time.MicroTime" => Self::Clock(MICROS),
            "time.NanoTime" => Self::Clock(NANOS),
            "timestamp-millis" | "Timestamp" => Self::Instant(MILLIS),
            "timestamp-micros" => Self::Instant(MICROS),
            "timestamp-nanos" => Self::Instant(NANOS),
            "local-timestamp-millis" | "time.Timestamp" => Self::Local(MILLIS),
            "local-timestamp-micros" | "time.MicroTimestamp" => Self::Local(MICROS),
            "local-timestamp-nanos" | "time.NanoTimestamp" => Self::Local(NANOS),
            _ => Self::None,
        }
    }

    /// For an instant that needs no rounding, the microseconds in its unit.
    pub fn instant_micros(self) -> Option<i64> {
        match self {
            Self::Instant(unit @ ..=MICROS) => Some(MICROS / unit),
            _ => None,
        }
    }

    #[inline(always)]
    pub fn of_int(self, number: i64, wish: Wish) -> Scalar<'static> {
        let micros = |unit: i64| match unit {
            MILLIS => number.saturating_mul(1000),
            NANOS => number.div_euclid(1000),
            _ => number,
        };
        match self {
            _ if wish.is_number => Scalar::Int(number),
            Self::Date => Scalar::Date(number),
            Self::Clock(unit) => Scalar::Clock(micros(unit)),
            Self::Instant(unit) => Scalar::Instant(micros(unit)),
            Self::Local(unit) => Scalar::Local(micros(unit)),
            _ => Scalar::Int(number),
        }
    }

    #[inline(always)]
    pub fn of_bytes(self, bytes: &[u8]) -> Scalar<'_> {
        match (self, bytes.try_into()) {
            (Self::Decimal(scale), _) => Scalar::decimal(bytes, scale),
            (Self::Uuid, Ok(uuid)) => Scalar::Uuid(uuid),
            _ => Scalar::Bytes(bytes),
        }
    }

    #[inline(always)]
    pub fn of_text(self, text: &[u8], wish: Wish) -> Scalar<'_> {
        if self == Self::Json && !wish.is_text { Scalar::Json(text) } else { Scalar::Text(text) }
    }

    /// The number that stands for a time, if it does so exactly. `zone` applies if the text names none.
    pub fn to_int(self, text: &str, zone: &TimeZone) -> Option<i64> {
        let read = |text: &str, zone| crate::time::parse_time(text, zone).ok().map(|time| i128::from(time.0));
        let (micros, unit, per) = match self {
            Self::Instant(unit) => (read(text, zone)?, unit, 1),
            Self::Local(unit) => (read(text, &TimeZone::UTC)?, unit, 1),
            Self::Clock(unit) => (read(&format!("1970-01-01T{text}"), &TimeZone::UTC)?, unit, 1),
            Self::Date => (read(text, &TimeZone::UTC)?, 1, 86_400),
            _ => return None,
        };
        let (scaled, divisor) = (micros * i128::from(unit), i128::from(MICROS) * per);
        (scaled % divisor == 0).then(|| (scaled / divisor).try_into().ok())?
    }
}
