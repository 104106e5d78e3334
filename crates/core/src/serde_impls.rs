//! Times and decimals in users' own types, spelt as public topics spell them. Made for `serde_json`.

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::value::RawValue;

use crate::{Decimal, EventTime};

impl Serialize for EventTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match jiff::Timestamp::from_microsecond(self.0) {
            Ok(_) => serializer.collect_str(self),
            Err(_) => Err(ser::Error::custom("a time lies outside the calendar")),
        }
    }
}

impl<'de> Deserialize<'de> for EventTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time: jiff::Timestamp = String::deserialize(deserializer)?.parse().map_err(de::Error::custom)?;
        Ok(Self(time.as_microsecond()))
    }
}

/// A JSON number that never passes through a float.
impl Serialize for Decimal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        RawValue::from_string(self.to_string()).map_err(ser::Error::custom)?.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Decimal {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Box::<RawValue>::deserialize(deserializer)?;
        let (whole, fraction) = json.get().split_once('.').unwrap_or((json.get(), ""));
        let scale = u8::try_from(fraction.len()).ok().filter(|&scale| scale <= Self::MAX_SCALE);
        let units = [whole, fraction].concat().parse().ok();
        let decimal = units.zip(scale).and_then(|(units, scale)| Self::checked(units, scale));
        decimal.ok_or_else(|| de::Error::custom(format!("`{json}` is not a decimal")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_and_decimals_come_back_exactly() {
        let json = r#"["2025-04-20T14:32:55.000001Z",-0.50,12345678901234567890.123456]"#;
        let values: (EventTime, Decimal, Decimal) = serde_json::from_str(json).unwrap();
        assert_eq!((values.0, values.1), (EventTime(1_745_159_575_000_001), Decimal::new(-50, 2)));
        assert_eq!(serde_json::to_string(&values).unwrap(), json);
        assert!(serde_json::from_str::<Decimal>("\"1\"").is_err());
        assert!(serde_json::to_string(&EventTime::MAX).is_err());
    }
}
