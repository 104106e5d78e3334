//! Matching the columns that a file names with the fields that a stream declares.

use tidemark_core::{ReadField, ReadSpec};

use super::failure::Failure;
use crate::problem::quote_bytes;
use crate::similar_names;

/// What one of the file's columns becomes.
pub(super) struct Binding<'a> {
    /// Its key in the JSON record.
    pub key: String,
    /// The fields that read it.
    pub fields: Vec<&'a ReadField>,
}

/// One binding for each of `names`. Case, spaces and punctuation matter only if two columns would
/// otherwise match the same field.
pub(super) fn bind<'a>(names: &[String], spec: &'a ReadSpec) -> Result<Vec<Binding<'a>>, Failure> {
    let declared = |name: &str| spec.value_fields().any(|read| read.source() == name);
    // A column with an empty or repeated name is called `column_N`. If a field wants the repeated name, the column
    // keeps it, so that the clash is reported below.
    let own_name = |(at, name): (usize, &String)| {
        let place = format!("column_{}", at + 1);
        let repeated = names[..at].contains(name)
            && (declared(&place)
                || !spec.value_fields().any(|read| similar_names::same_letters(read.source(), name)));
        if name.is_empty() || repeated { place } else { name.clone() }
    };
    let names: Vec<_> = names.iter().enumerate().map(own_name).collect();
    let mut bindings: Vec<_> =
        names.iter().map(|name| Binding { key: name.clone(), fields: Vec::new() }).collect();
    let mut missing = Vec::new();
    for read in spec.value_fields() {
        let source = read.source();
        let matching = |test: &dyn Fn(&str) -> bool| {
            let found: Vec<_> = (0..names.len()).filter(|at| test(&names[*at])).collect();
            (!found.is_empty()).then_some(found)
        };
        let found = matching(&|name| name == source)
            .or_else(|| matching(&|name| !declared(name) && name.eq_ignore_ascii_case(source)))
            .or_else(|| matching(&|name| !declared(name) && similar_names::same_letters(name, source)));
        match found.as_deref() {
            Some([at]) if bindings[*at].fields.iter().all(|other| other.source() == source) => {
                source.clone_into(&mut bindings[*at].key);
                bindings[*at].fields.push(read);
            }
            Some([first, second, ..]) => {
                let (first, second) = (first + 1, second + 1);
                return Err(Failure::Content(format!("columns {first} and {second} are both `{source}`")));
            }
            // The decoder looks inside a nested column.
            _ if names.iter().any(|name| name == read.path().outer()) => {}
            _ => missing.push(read),
        }
    }
    // The fields of a stream with an envelope name what is inside it.
    for read in missing.into_iter().filter(|_| spec.records.envelope.is_none()) {
        check_absence(read, &bindings)?;
    }
    Ok(bindings)
}

fn check_absence(read: &ReadField, bindings: &[Binding<'_>]) -> Result<(), Failure> {
    let source = read.source();
    let mut free =
        bindings.iter().filter(|binding| binding.fields.is_empty()).map(|binding| binding.key.as_str());
    let near = match read.field.nullable {
        true => free.find(|name| similar_names::is_slip(source, name)),
        false => similar_names::nearest(source, free),
    };
    let advice = match near {
        Some(name) => format!(
            "did you mean `{0}`? Rename it, or give the field `from = \"{0}\"`",
            quote_bytes(name.as_bytes())
        ),
        None if read.field.nullable => return Ok(()),
        None => {
            let names: Vec<_> = bindings.iter().map(|binding| binding.key.as_str()).collect();
            let names = quote_bytes(names.join(", ").as_bytes());
            format!("it has {names}. Name the right one with `from`, or add `?` to the field's type")
        }
    };
    Err(Failure::Content(format!("has no column `{source}`; {advice}")))
}
