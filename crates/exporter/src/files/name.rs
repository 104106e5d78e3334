//! The names of exported files: `date=2025-04-20/part-TOPIC-PARTITION-FIRST-END.parquet`.

use tidemark_runtime::BatchId;

pub fn plain(folders: &str, id: &BatchId, extension: &str) -> String {
    format!("{folders}part-{id}.{extension}")
}

/// What a name says about its file.
#[cfg_attr(not(any(feature = "columnar", test)), expect(dead_code))]
pub struct Parsed<'a> {
    /// Empty, or ends in `/`.
    pub folders: &'a str,
    pub id: BatchId,
    /// In a Delta table, a hash of the contents follows the offsets.
    pub hash: Option<&'a str>,
    pub extension: &'a str,
}

/// `None` for a file that is not an export's, and for one of another export in a folder below.
pub fn parse(name: &str) -> Option<Parsed<'_>> {
    let (folders, file) = name.split_at(name.rfind('/').map_or(0, |slash| slash + 1));
    let columns =
        Vec::from_iter(folders.split_terminator('/').map(|folder| folder.split_once('=').map(|it| it.0)));
    let (stem, extension) = file.strip_prefix("part-")?.rsplit_once('.')?;
    let (stem, last) = stem.rsplit_once('-')?;
    let (end, hash) = last.split_once('.').map_or((last, None), |(end, hash)| (end, Some(hash)));
    let (stem, first) = stem.rsplit_once('-')?;
    let (topic, partition) = stem.rsplit_once('-')?;
    let offset = |digits: &str| digits.parse().ok().filter(|_| digits.len() == 20);
    let id = BatchId {
        topic: topic.into(),
        partition: partition.parse().ok()?,
        first: offset(first)?,
        end: offset(end)?,
    };
    let is_ours = matches!(columns[..], [] | [Some("date")] | [Some("date"), Some("hour")])
        && matches!(extension, "parquet" | "csv" | "jsonl");
    is_ours.then_some(Parsed { folders, id, hash, extension })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_gives_its_batch_back_whatever_the_topic() {
        let id = BatchId { topic: "a.b-1-2~3fa9c1".into(), partition: 7, first: 0, end: i64::MAX };
        for (extension, hash) in [("csv", None), ("0af3.parquet", Some("0af3"))] {
            let name = plain("date=2025-04-20/", &id, extension);
            let parsed = parse(&name).unwrap();
            assert_eq!((parsed.folders, &parsed.id, parsed.hash), ("date=2025-04-20/", &id, hash));
        }
        for other in
            [plain("alerts/", &id, "csv"), plain("", &id, "csv.bak"), "part-00000-1-2-3.parquet".into()]
        {
            assert!(parse(&other).is_none(), "{other}");
        }
    }
}
