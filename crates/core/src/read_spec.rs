//! How a pipeline file says that input is to be read.

use jiff::tz::TimeZone;

use crate::{DataType, Field, FieldSource, Path, RecordSpec, Schema};

/// One field of a stream or table, and where to find it in a record.
#[derive(Clone, Debug, PartialEq)]
pub struct ReadField {
    pub field: Field,
    /// A name or [`Path`] in the input, when it is not the field's own name.
    pub from: Option<String>,
    /// For a timestamp: a `strftime` pattern, or one of [`COUNT_FORMATS`](Self::COUNT_FORMATS).
    pub format: Option<String>,
}

impl ReadField {
    /// The formats of times that are written as one number.
    pub const COUNT_FORMATS: [&str; 5] = ["epoch_s", "epoch_ms", "epoch_us", "epoch_ns", "excel_days"];

    /// What the input calls it.
    pub fn source(&self) -> &str {
        self.from.as_deref().unwrap_or(&self.field.name)
    }

    /// Where it is in a record that has no key spelled as [`source`](Self::source).
    pub fn path(&self) -> Path {
        Path::or_key(self.source())
    }
}

impl From<Field> for ReadField {
    fn from(field: Field) -> Self {
        Self { field, from: None, format: None }
    }
}

#[derive(Clone, Debug)]
pub struct ReadSpec {
    pub fields: Vec<ReadField>,
    /// Applies to times that name no zone.
    pub timezone: TimeZone,
    /// Column names for a CSV file with no header.
    pub columns: Option<Vec<String>>,
    /// The label of a legacy code page, for files that are neither UTF-8 nor UTF-16.
    pub encoding: Option<String>,
    /// The CSV separator, when it is not to be detected.
    pub delimiter: Option<u8>,
    /// `.` or `,`, which settles a number such as `1,234`.
    pub decimal_separator: Option<u8>,
    pub records: RecordSpec,
}

impl ReadSpec {
    /// Reads each field under its own name, in UTC.
    pub fn plain(schema: &Schema) -> Self {
        Self {
            fields: schema.iter().cloned().map(ReadField::from).collect(),
            timezone: TimeZone::UTC,
            columns: None,
            encoding: None,
            delimiter: None,
            decimal_separator: None,
            records: RecordSpec::default(),
        }
    }

    /// Where a field comes from, unless that is the record's value.
    pub fn outside(&self, read: &ReadField) -> Option<&FieldSource> {
        self.records.outside.iter().find(|(name, _)| *name == read.field.name).map(|(_, source)| source)
    }

    /// The headers that fields are read from.
    pub fn header_names(&self) -> impl Iterator<Item = &str> {
        self.records.outside.iter().filter_map(|(_, source)| match source {
            FieldSource::Header(name) => Some(name.as_str()),
            FieldSource::Computed { .. } => None,
        })
    }

    /// The key that a line of plain text goes under, if the stream can take one.
    pub fn text_key(&self) -> Option<&str> {
        let (mut fields, records) = (self.value_fields(), &self.records);
        let is_plain = records.pattern.is_none() && records.envelope.is_none() && records.each.is_none();
        let only = fields.next().filter(|only| only.field.ty == DataType::String && fields.next().is_none());
        only.filter(|_| is_plain).map(ReadField::source)
    }

    /// The fields that are read from the record's value.
    pub fn value_fields(&self) -> impl Iterator<Item = &ReadField> + Clone {
        self.fields.iter().filter(|read| self.outside(read).is_none())
    }

    /// An `encoding` as the web's standard labels it, from the other names that Python and Windows use.
    pub fn web_label(encoding: &str) -> String {
        let label = encoding.trim().to_lowercase();
        let known = match label.replace('_', "-").as_str() {
            "latin-1" => "latin1",
            "cp932" => "shift_jis",
            "cp936" => "gbk",
            "cp949" | "euc-kr" => "euc-kr",
            "cp950" => "big5",
            "utf-8-sig" => "utf-8",
            "mac-roman" | "macroman" => "macintosh",
            _ => return label,
        };
        known.to_owned()
    }

    pub fn schema(&self) -> Schema {
        self.fields.iter().map(|read| read.field.clone()).collect()
    }
}
