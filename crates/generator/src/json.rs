//! Writes an event's JSON. All text comes from the models' own tables, so none needs escaping.

use tidemark_core::{EventTime, Span};

/// The length of `2025-04-20T14:32:55.`
const UP_TO_FRACTION: usize = 20;

pub(crate) struct Json {
    bytes: Vec<u8>,
    /// The last second written and its text, since calendar arithmetic costs more than all the rest.
    second: (EventTime, Vec<u8>),
}

impl Json {
    pub(crate) fn new() -> Self {
        Self { bytes: Vec::new(), second: (EventTime::MIN, Vec::new()) }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn open(&mut self) -> &mut Self {
        self.bytes.clear();
        self.put("{")
    }

    pub(crate) fn close(&mut self) {
        self.bytes.pop();
        self.put("}");
    }

    /// Opens a member that is an object or an array, by its bracket.
    pub(crate) fn begin(&mut self, name: &str, bracket: &str) -> &mut Self {
        self.name(name).put(bracket)
    }

    /// Opens an object in an array.
    pub(crate) fn begin_element(&mut self) -> &mut Self {
        self.put("{")
    }

    pub(crate) fn end(&mut self, bracket: &str) -> &mut Self {
        self.bytes.pop_if(|last| *last == b',');
        self.put(bracket).put(",")
    }

    #[inline]
    pub(crate) fn text(&mut self, name: &str, value: &str) -> &mut Self {
        self.name(name).put("\"").put(value).put("\",")
    }

    /// A name with a number of at least `width` digits, such as `C004`.
    #[inline]
    pub(crate) fn label(&mut self, name: &str, prefix: &str, number: u64, width: usize) -> &mut Self {
        self.name(name).put("\"").put(prefix).digits(number, width).put("\",")
    }

    #[inline]
    pub(crate) fn id(&mut self, name: &str, prefix: &str, bits: u64) -> &mut Self {
        let hex: [u8; 16] =
            std::array::from_fn(|at| b"0123456789abcdef"[(bits >> (60 - 4 * at)) as usize & 15]);
        self.name(name).put("\"").put(prefix).bytes.extend_from_slice(&hex);
        self.put("\",")
    }

    pub(crate) fn int(&mut self, name: &str, number: u64) -> &mut Self {
        self.name(name).digits(number, 1).put(",")
    }

    /// Writes `units` divided by ten to the `places`: 1234 with two places is `12.34`.
    #[inline]
    pub(crate) fn decimal(&mut self, name: &str, units: u64, places: u32) -> &mut Self {
        let one = 10u64.pow(places);
        self.name(name).digits(units / one, 1).put(".").digits(units % one, places as usize).put(",")
    }

    /// Always six digits of fraction, so that the order of the texts is the order of the times.
    #[inline]
    pub(crate) fn time(&mut self, name: &str, time: EventTime) -> &mut Self {
        let second = time.floor(Span::seconds(1));
        if second != self.second.0 {
            self.second.0 = second;
            self.second.1.clear();
            second.write(&mut self.second.1);
            self.second.1.truncate(UP_TO_FRACTION);
        }
        self.name(name).put("\"");
        self.bytes.extend_from_slice(&self.second.1);
        self.digits((time - second).0 as u64, 6).put("Z\",")
    }

    #[inline]
    fn name(&mut self, name: &str) -> &mut Self {
        self.put("\"").put(name).put("\":")
    }

    fn digits(&mut self, number: u64, width: usize) -> &mut Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(number);
        self.bytes.extend(std::iter::repeat_n(b'0', width.saturating_sub(text.len())));
        self.put(text)
    }

    #[inline]
    fn put(&mut self, text: &str) -> &mut Self {
        self.bytes.extend_from_slice(text.as_bytes());
        self
    }
}
