//! `[custom.NAME]`.

use super::checker::Checker;
use super::fields;
use super::fingerprint::Fingerprint;
use super::job::{self, Columns, Draft, Output};
use crate::file::{Checked, Item, all};
use crate::sql::Scope;
use crate::{Custom, Input, JobKind};

pub fn check(checker: &mut Checker<'_>, item: &Item) -> Checked<Draft> {
    item.allow(&[&["from", "by", "fields", "time"], job::MAKER_SETTINGS])?;
    let stream = checker.stream(item.need("from")?)?;
    let scope = Scope::from_iter(stream.schema.iter());
    let by = all(item.get("by").map_or(&[][..], Item::list).iter().map(|name| scope.named_by(name)))?;
    let schema = fields::read_spec(item)?.schema();
    let time = fields::time(item, &schema)?;

    let mut fingerprint = Fingerprint::default();
    let spell = |columns: Vec<usize>| {
        scope.spell_all(&Vec::from_iter(columns.into_iter().map(|it| scope.column(it))))
    };
    fingerprint.add("by", spell(by.clone()));
    fingerprint.add("columns", spell((0..stream.schema.len()).collect()));
    Ok(Draft {
        kind: JobKind::Custom(Custom { by }),
        inputs: vec![Input { final_only: stream.versions.is_some(), ..Input::whole(&stream) }],
        output: Output::Made(Columns { fields: schema.0, time, ..Columns::default() }),
        fingerprint,
    })
}
