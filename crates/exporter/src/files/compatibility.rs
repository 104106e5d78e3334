//! Whether this export's files can be read together with those that its folder has already.
//!
//! Readers take a folder for one table. The check looks at the files themselves, not at a record of what was
//! written. So it holds for the files of any release, and passes again once the old files have been moved away.

use tidemark_core::{Field, RowId};
use tidemark_pipeline::PartitionBy;
use tidemark_runtime::SinkError;
use tidemark_storage::{Entry, Folder};

use super::columns::FileColumn;
use super::format::Format;
use super::name;
use super::storage::{read_whole, storage_error};

/// Of a folder with more files than this, only so many are looked into, evenly spread over time.
const MAX_FILES_READ: usize = 500;
/// In a folder that large, this file holds a hash of the layout that passed last, so that a start with no edit
/// lists nothing.
const LAST_PASSED: &str = ".tidemark-layout";

pub fn check(
    folder: &dyn Folder,
    format: Format,
    fields: &[Field],
    partition_by: Option<PartitionBy>,
) -> Result<(), SinkError> {
    let columns = format.columns_for(fields);
    let partitions = partition_by.map_or(&[][..], PartitionBy::columns).len();
    let mut layout = format!("{} {partitions}", format.extension());
    layout
        .extend(columns.iter().map(|it| format!("\0{}\0{}", it.name, it.ty.as_deref().unwrap_or_default())));
    let layout = RowId::of_bytes(layout.as_bytes()).to_string().into_bytes();
    let last_passed = read_whole(folder, LAST_PASSED)?;
    if last_passed.as_ref() == Some(&layout) {
        return Ok(());
    }

    let mut files = folder.list("").map_err(storage_error)?;
    let refusal = |why: String| {
        SinkError::Fatal(format!(
            "the files in {} could not be read together with this export's: {why}; undo the edit, or give this export \
             another `path`",
            folder.show("")
        ))
    };
    if files.iter().any(|file| file.name.starts_with("_delta_log/")) {
        return Err(refusal("they are a Delta table, whose vacuum would delete any others".into()));
    }
    files.retain(|file| file.bytes > 0 && name::parse(&file.name).is_some());
    if let Some(why) = clash_in_names(&files, format.extension(), partitions) {
        return Err(refusal(why));
    }
    let is_large = files.len() > MAX_FILES_READ;
    files.retain(|file| file.name.ends_with(format.extension()));
    files.sort_by_key(|file| file.modified);
    let read = |file: &Entry| Ok((file.name.clone(), format.columns_in(folder, file)?));
    let found = sample_evenly(&files).map(read).collect::<Result<Vec<_>, SinkError>>()?;
    if let Some(why) = clash_in_columns(&found, &columns, matches!(format, Format::Csv { .. })) {
        return Err(refusal(why));
    }
    if is_large || last_passed.is_some() {
        folder.put(LAST_PASSED, layout).map_err(storage_error)?;
    }
    Ok(())
}

/// At most [`MAX_FILES_READ`] evenly spaced items, among them the first and the last.
fn sample_evenly<T>(all: &[T]) -> impl Iterator<Item = &T> {
    let count = all.len().min(MAX_FILES_READ);
    (0..count).map(move |at| &all[at * (all.len() - 1) / (count - 1).max(1)])
}

/// A file that has something other than `wanted`, and what that is.
///
/// Gives `None` if any file has `wanted`: the folder was then mixed before, and more such files make it no worse.
fn clash<'a, T: PartialEq>(found: impl Iterator<Item = (&'a str, T)>, wanted: T) -> Option<(&'a str, T)> {
    let mut other = None;
    for (file, value) in found {
        if value == wanted {
            return None;
        }
        other = Some((file, value));
    }
    other
}

fn clash_in_names(files: &[Entry], extension: &str, partitions: usize) -> Option<String> {
    let parsed = || files.iter().filter_map(|file| Some((file.name.as_str(), name::parse(&file.name)?)));
    if let Some((file, _)) = clash(parsed().map(|(file, it)| (file, it.extension)), extension) {
        return Some(format!("{file} has another `format`"));
    }
    let (file, _) = clash(parsed().map(|(file, it)| (file, it.folders.matches('/').count())), partitions)?;
    Some(format!("{file} has another `partition_by`"))
}

fn clash_in_columns(
    found: &[(String, Vec<FileColumn>)],
    wanted: &[FileColumn],
    is_csv: bool,
) -> Option<String> {
    let stored =
        || found.iter().flat_map(|(file, columns)| columns.iter().map(move |column| (file.as_str(), column)));
    wanted.iter().enumerate().find_map(|(at, FileColumn { name, ty })| {
        let lower = name.to_lowercase();
        let spellings = stored().filter(|(_, it)| it.name.to_lowercase() == lower);
        if let Some((file, old)) = clash(spellings.map(|(file, it)| (file, &it.name)), name) {
            return Some(format!("{file} has `{old}`, which differs from `{name}` only in case"));
        }
        // Spark, for one, takes the names from one file's header and the other files' cells by their place.
        let in_its_place = found.iter().filter_map(|(file, columns)| Some((file.as_str(), &columns.get(at)?.name)));
        if is_csv && let Some((file, old)) = clash(in_its_place, name) {
            return Some(format!(
                "column {} is `{old}` in {file}, and `{name}` in the stream (in CSV, columns may come and go only at the end)",
                at + 1
            ));
        }
        let types = stored().filter(|(_, it)| it.name == *name).filter_map(|(file, it)| Some((file, it.ty.as_ref()?)));
        let (new, (file, old)) = (ty.as_ref()?, clash(types, ty.as_ref()?)?);
        Some(format!("`{name}` is of type {old} in {file}, and {new} in the stream"))
    })
}

#[cfg(test)]
mod tests {
    use tidemark_pipeline::{Export, JobKind, Pipeline};

    use super::*;
    use crate::files::FileSink;

    #[test]
    fn a_large_folder_is_sampled_from_end_to_end() {
        for count in [0, 1, 2, MAX_FILES_READ, 100_000] {
            let all = Vec::from_iter(0..count);
            let sample = Vec::from_iter(sample_evenly(&all).copied());
            assert_eq!(
                (sample.len(), sample.first(), sample.last()),
                (count.min(MAX_FILES_READ), all.first(), all.last())
            );
            assert!(sample.is_sorted_by(|left, right| left < right));
        }
    }

    #[test]
    fn a_large_folder_notes_what_passed_and_the_note_never_outranks_the_files() {
        let root = tempfile::tempdir().unwrap();
        let out = root.path().join("out");
        let passes = |ty: &str| {
            let text = format!(
                "name = 'p'\nstream.s.fields.a = '{ty}'\nexport.e = {{ from = 's', to = 'files', format = 'jsonl', path = 'out' }}"
            );
            let plan = Pipeline::parse(&text, &root.path().join("p.toml"), &|_| None).unwrap();
            let JobKind::Export(Export::Files(settings)) = &plan.jobs[0].kind else { panic!() };
            FileSink::new(settings, &plan.streams[0]).unwrap().check_folder().is_ok()
        };
        let file = |n: usize| out.join(format!("part-s-0-{n:020}-{:020}.jsonl", n + 1));
        std::fs::create_dir(&out).unwrap();
        (0..=MAX_FILES_READ).for_each(|n| std::fs::write(file(n), "{\"a\":1}\n").unwrap());
        assert_eq!([passes("int"), passes("string"), out.join(LAST_PASSED).exists()], [true, false, true]);
        (0..=MAX_FILES_READ).for_each(|n| std::fs::remove_file(file(n)).unwrap());
        assert!(passes("string"));
        std::fs::write(file(0), "{\"a\":\"x\"}\n").unwrap();
        assert!(!passes("int"));
    }
}
