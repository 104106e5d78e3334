//! One value of any type, borrowed where it is text.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::{DataType, Decimal, EventTime};

#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    Null,
    Str(Cow<'a, str>),
    Int(i64),
    Float(f64),
    Bool(bool),
    Decimal(Decimal),
    Timestamp(EventTime),
    /// Valid JSON text on one line.
    Json(Cow<'a, str>),
}

impl Value<'_> {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// `None` for null, which belongs to every type.
    #[inline]
    pub fn ty(&self) -> Option<DataType> {
        Some(match self {
            Self::Null => return None,
            Self::Str(_) => DataType::String,
            Self::Int(_) => DataType::Int,
            Self::Float(_) => DataType::Float,
            Self::Bool(_) => DataType::Bool,
            Self::Decimal(number) => DataType::Decimal(number.scale),
            Self::Timestamp(_) => DataType::Timestamp,
            Self::Json(_) => DataType::Json,
        })
    }

    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::Str(text) | Self::Json(text) => Some(text),
            _ => None,
        }
    }

    /// Any number as the nearest float.
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Int(number) => Some(number as f64),
            Self::Float(number) => Some(number),
            Self::Decimal(number) => Some(number.to_f64()),
            _ => None,
        }
    }

    /// An int or a decimal, exactly.
    pub fn as_decimal(&self) -> Option<Decimal> {
        match *self {
            Self::Int(number) => Some(Decimal::new(number.into(), 0)),
            Self::Decimal(number) => Some(number),
            _ => None,
        }
    }

    pub fn as_time(&self) -> Option<EventTime> {
        match *self {
            Self::Timestamp(time) => Some(time),
            _ => None,
        }
    }

    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Str(text) => Value::Str(Cow::Borrowed(text)),
            Self::Json(text) => Value::Json(Cow::Borrowed(text)),
            other => other.clone(),
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Str(text) => Value::Str(Cow::Owned(text.into_owned())),
            Self::Int(number) => Value::Int(number),
            Self::Float(number) => Value::Float(number),
            Self::Bool(flag) => Value::Bool(flag),
            Self::Decimal(number) => Value::Decimal(number),
            Self::Timestamp(time) => Value::Timestamp(time),
            Self::Json(text) => Value::Json(Cow::Owned(text.into_owned())),
        }
    }

    /// Orders values of one type, or any two numbers. Null comes first.
    pub fn compare(&self, other: &Value<'_>) -> Ordering {
        match (self, other) {
            (Value::Null, _) | (_, Value::Null) => other.is_null().cmp(&self.is_null()),
            (Value::Int(left), Value::Int(right)) => left.cmp(right),
            (Value::Bool(left), Value::Bool(right)) => left.cmp(right),
            (Value::Timestamp(left), Value::Timestamp(right)) => left.cmp(right),
            (Value::Float(_), _) | (_, Value::Float(_)) => {
                // Adding zero makes -0.0 equal 0.0.
                let number = |value: &Value<'_>| value.as_f64().unwrap_or(f64::NAN) + 0.0;
                number(self).total_cmp(&number(other))
            }
            (Value::Decimal(_), _) | (_, Value::Decimal(_)) => self.as_decimal().cmp(&other.as_decimal()),
            _ => self.as_str().cmp(&other.as_str()),
        }
    }
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Str(Cow::Borrowed(text))
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Str(Cow::Owned(text))
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Value<'_> {
            fn from(value: $source) -> Self {
                Self::$variant(value)
            }
        }
    )*};
}

value_from!(i64 => Int, f64 => Float, bool => Bool, Decimal => Decimal, EventTime => Timestamp);

impl<'a, T: Into<Value<'a>>> From<Option<T>> for Value<'a> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
