//! The file that a stream's `schema` names, with the files that it imports.

use std::io::Read;
use std::path::Path;

use regex::Regex;
use tidemark_core::{RecordFormat, SchemaText};

use crate::file::{Checked, Item, decode};

pub fn read(
    item: &Item,
    pipeline: &Path,
    format: RecordFormat,
    message: Option<&str>,
) -> Checked<SchemaText> {
    let path = item.path(pipeline)?;
    let load = || {
        let mut schema = SchemaText { format, text: read_text(&path)?, references: Vec::new() };
        if format == RecordFormat::Protobuf {
            schema.references = imports(&schema.text, &path)?;
        }
        tidemark_formats::check_schema(&schema, message).map(|()| schema)
    };
    load().map_err(|reason| item.wrong(format!("the schema {} cannot be used: {reason}", path.display())))
}

fn read_text(path: &Path) -> Result<String, String> {
    let (mut bytes, most) = (Vec::new(), SchemaText::MAX_BYTES);
    let read = std::fs::File::open(path).and_then(|file| file.take(most as u64 + 1).read_to_end(&mut bytes));
    if read.map_err(|error| error.to_string())? > most {
        return Err(format!("it has more than {most} bytes"));
    }
    Ok(decode(&bytes)?.trim_start_matches('\u{feff}').to_owned())
}

/// An import is looked for in the schema's folder and then in those above it, since its name starts at the root of
/// a tree of schemas. One that is not found matters only if a field has a type of it.
fn imports(text: &str, schema: &Path) -> Result<Vec<(String, String)>, String> {
    let import =
        Regex::new(r#"(?m)(?:^|;)\s*import\s+(?:public\s+|weak\s+)?["']([^"']+)["']"#).expect("it is valid");
    let names_in = |text: &str| Vec::from_iter(import.captures_iter(text).map(|found| found[1].to_owned()));
    let (mut waiting, mut found) = (names_in(text), Vec::<(String, String)>::new());
    let schema = std::path::absolute(schema).map_err(|error| error.to_string())?;
    while let Some(name) = waiting.pop() {
        let path = schema.ancestors().skip(1).map(|folder| folder.join(&name)).find(|path| path.is_file());
        let Some(path) = path.filter(|_| found.iter().all(|(known, _)| *known != name)) else { continue };
        if found.len() == SchemaText::MAX_REFERENCES {
            return Err(format!("it imports more than {} files", SchemaText::MAX_REFERENCES));
        }
        let text = read_text(&path).map_err(|reason| format!("its import {name}: {reason}"))?;
        waiting.extend(names_in(&text));
        found.push((name, text));
    }
    Ok(found)
}
