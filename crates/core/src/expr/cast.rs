//! Turns a value of one type into another.

use super::error::{EvalError, Quoted};
use super::number::{exact_as, float_as, parse_decimal};
use super::{json, time};
use crate::{DataType, Value};

/// Null stays null. Times count as seconds since the epoch, and truth as 1 and 0.
pub fn cast(value: Value<'_>, ty: DataType) -> Result<Value<'_>, EvalError> {
    if value.ty().is_none_or(|own| own == ty) {
        return Ok(value);
    }
    convert(&value, ty).ok_or_else(|| EvalError(format!("{} cannot be cast to {ty}", Quoted(&value))))
}

fn convert(value: &Value<'_>, ty: DataType) -> Option<Value<'static>> {
    match (value, ty) {
        (Value::Json(text), _) => json::unquote(text).map_or(Some(Value::Null), |text| parse(&text, ty)),
        (Value::Str(text), _) => parse(text, ty),
        (_, DataType::String) => Some(value.to_string().into()),
        (_, DataType::Json) => {
            let mut text = Vec::new();
            value.write_json(&mut text);
            String::from_utf8(text).ok().map(|text| Value::Json(text.into()))
        }
        (Value::Bool(flag), _) => convert(&Value::Int(i64::from(*flag)), ty),
        (Value::Timestamp(at), DataType::Int) => Some(at.0.div_euclid(1_000_000).into()),
        (Value::Timestamp(at), _) => exact_as(time::seconds(at.0), ty),
        (_, DataType::Bool) => Some((value.as_f64()? != 0.0).into()),
        (_, DataType::Timestamp) => {
            time::from_micros(convert(value, DataType::Decimal(6))?.as_decimal()?.units).map(Value::from)
        }
        (Value::Float(number), _) => float_as(*number, ty),
        _ => exact_as(value.as_decimal()?, ty),
    }
}

fn parse(text: &str, ty: DataType) -> Option<Value<'static>> {
    let trimmed = text.trim();
    let is_any = |words: [&str; 5]| words.iter().any(|word| trimmed.eq_ignore_ascii_case(word));
    match ty {
        DataType::String => Some(text.to_owned().into()),
        DataType::Int => trimmed.parse::<i64>().ok().map(Value::from),
        DataType::Float => float_as(trimmed.parse().ok().filter(|number: &f64| number.is_finite())?, ty),
        DataType::Decimal(scale) => parse_decimal(trimmed, scale).map(Value::from),
        DataType::Bool if is_any(["true", "t", "yes", "y", "1"]) => Some(true.into()),
        DataType::Bool => is_any(["false", "f", "no", "n", "0"]).then_some(false.into()),
        DataType::Timestamp => time::parse_iso_time(trimmed, &jiff::tz::TimeZone::UTC).map(Value::from),
        DataType::Json => json::compact(trimmed).map(|text| Value::Json(text.into())),
    }
}
