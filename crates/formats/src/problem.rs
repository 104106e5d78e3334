//! Why a value cannot be read as its type.

use tidemark_core::text;

/// Each message is written to follow the value, as in `"abc" is not a number`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("is not a number")]
    NotNumber,
    #[error("is not a whole number; declare the field as float or decimal")]
    NotWhole,
    #[error("is too large for the field's type")]
    TooLarge,
    #[error("has more than {0} decimal places; declare a decimal with more places, or a float")]
    TooManyPlaces(u8),
    #[error("may have a decimal or a thousands separator; set `decimal_separator` to \".\" or \",\"")]
    WhichSeparator,
    #[error("is not a number with `{0}` as its `decimal_separator`")]
    OtherSeparator(char),
    #[error("is not true or false")]
    NotBool,
    #[error("is not text; declare the field as json, or name a part of it with `from`")]
    NotText,
    #[error("is not a time in a known spelling; give the field a `format`")]
    NotTime,
    #[error("is not a date and time that exists")]
    NoSuchTime,
    #[error("does not fit the field's `format`")]
    OtherFormat,
    #[error("is outside the years 1900 to 2299")]
    OutOfYears,
    #[error(
        "may have the day or the month first; give the field a `format` that starts with \"%d/%m/%Y\" \
         or \"%m/%d/%Y\""
    )]
    WhichOrder,
    #[error("has a year of two digits; give the field a `format`, such as \"%m/%d/%y %H:%M\"")]
    ShortYear,
    #[error(
        "may be a date or a count since 1970; give the field a `format`, such as \"{0}\" or \"epoch_ms\""
    )]
    DateOrEpoch(&'static str),
    #[error(
        "is too small to tell its unit; give the field a `format`, such as \"epoch_s\", \"epoch_ms\" \
         or \"excel_days\""
    )]
    WhichUnit,
    #[error(
        "seems to have lost its last digits in a spreadsheet; save the column with all of them, or \
         if it is exact give the field a `format`, such as \"epoch_ms\""
    )]
    Shortened,
    #[error("is empty; add `?` to the field's type if it may be")]
    Empty,
    #[error("is not allowed; add `?` to the field's type if it may be null")]
    Null,
    #[error("is not valid JSON: {0}")]
    Flawed(Flaw),
}

/// What producers write into JSON although it is not allowed there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Flaw {
    #[error("a string is not UTF-8 (for a file, set `encoding`)")]
    Encoding,
    #[error("a string has a wrong escape, which is half of a character")]
    HalfCharacter,
    #[error("NaN and infinity are not numbers")]
    NotFinite,
    #[error("a number is too large")]
    Range,
}

/// Bytes from the input, cut short and safe to print on one line.
pub(crate) fn quote_bytes(bytes: &[u8]) -> String {
    text::quote(&String::from_utf8_lossy(&bytes[..bytes.len().min(text::QUOTED_CHARS * 4 + 4)]))
}
