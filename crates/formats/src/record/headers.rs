//! A record's Kafka headers.

pub trait Headers {
    /// Gives each header's name and value, in their order.
    fn visit<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>));

    /// The value of the last header of this name, as Kafka's own clients take it.
    fn get(&self, name: &str) -> Option<&[u8]> {
        let mut last = None;
        self.visit(&mut |found, value| {
            if found == name.as_bytes() {
                last = value;
            }
        });
        last
    }
}

/// For a record of a file, which has none.
impl Headers for () {
    fn visit<'a>(&'a self, _visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>)) {}
}

/// Headers that outlive their record.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeaderList(pub Vec<(Vec<u8>, Option<Vec<u8>>)>);

impl HeaderList {
    pub fn of(headers: &dyn Headers) -> Self {
        let mut list = Vec::new();
        headers.visit(&mut |name, value| list.push((name.to_vec(), value.map(<[u8]>::to_vec))));
        Self(list)
    }
}

impl Headers for HeaderList {
    fn visit<'a>(&'a self, visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>)) {
        self.0.iter().for_each(|(name, value)| visit(name, value.as_deref()));
    }
}
