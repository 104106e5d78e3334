//! `keep` as one rule of the table's TTL, beside any rules that the table's owner has added.
//!
//! The rule in force is read from the table's definition. A comment cannot tell: replicas share their TTL, and
//! each has its own comment.

use tidemark_clickhouse::{Table, identifier};
use tidemark_core::{EventTime, Span};

use crate::catalog::Object;
use crate::metadata::Metadata;
use crate::migration_step::MigrationStep;
use crate::sql::target;
use crate::table_engine::split;

/// ClickHouse holds the moment of expiry in 32 bits, which end in February 2106. It takes 0 for "never".
const LAST_SECOND: i64 = u32::MAX as i64;

/// A rule that Tidemark wrote, with its `keep` in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum KeepRule {
    Clamped(i64),
    /// From the first release. Its sum starts again at 1970 when it passes [`LAST_SECOND`].
    Wrapping(i64),
}

fn seconds(table: &Table) -> Option<i64> {
    table.keep.map(|keep| keep.as_seconds().ceil() as i64)
}

/// The moment at which a row expires.
pub fn rule(table: &Table) -> Option<String> {
    let since = match table.stream.versions {
        // A running total has no time of its own, so it lasts for `keep` after its last change.
        Some(_) if table.is_running_total() => Table::STORED_AT,
        // From its start, a window that is longer than `keep` would expire while it is still open.
        Some(_) => "window_end",
        None => table.time_column(),
    };
    let second = format!("intDiv(toUnixTimestamp64Micro({}) + 999999, 1000000)", identifier(since));
    Some(format!("toDateTime(least(greatest({second} + {}, 1), {LAST_SECOND}))", seconds(table)?))
}

fn keep_rule(rule: &str, table: &Table, storage: &Object) -> Option<KeepRule> {
    if let Some(start) = rule.strip_suffix(&format!(", 1), {LAST_SECOND}))")) {
        return start.rsplit_once(" + ")?.1.parse().ok().map(KeepRule::Clamped);
    }
    let (_, count) = rule.strip_prefix("toDateTime(")?.rsplit_once(") + toIntervalSecond(")?;
    let count = count.strip_suffix(')')?.parse().ok()?;
    (storage.metadata.keep.is_some() || seconds(table) == Some(count)).then_some(KeepRule::Wrapping(count))
}

/// The rule that Tidemark wrote, and the owner's.
fn rules<'a>(table: &Table, storage: &'a Object) -> (Option<KeepRule>, Vec<&'a str>) {
    let all = || storage.engine.ttl.iter().map(String::as_str);
    let owners = all().filter(|rule| keep_rule(rule, table, storage).is_none()).collect();
    (all().find_map(|rule| keep_rule(rule, table, storage)), owners)
}

/// The owner's rule that deletes rows with no condition, if the file sets `keep`. A table can have only one such
/// rule, so the two conflict.
pub fn conflicting_rule<'a>(table: &Table, storage: &'a Object) -> Option<&'a str> {
    let has = |rule: &str, words: &str| split(rule, words).len() > 1;
    // The rules were split at commas, so the items after a `GROUP BY` may be its further keys and not rules.
    let mut owners = rules(table, storage).1.into_iter().take_while(|rule| !has(rule, " GROUP BY "));
    let deletes = |rule: &&str| ![" WHERE ", " TO ", " RECOMPRESS "].iter().any(|words| has(rule, words));
    table.keep.and_then(|_| owners.find(deletes))
}

pub fn step(table: &Table, storage: &Object, now: EventTime) -> Result<Option<MigrationStep>, String> {
    if let Some(conflicting_rule) = conflicting_rule(table, storage) {
        if Metadata::of_storage(table).keep == storage.metadata.keep {
            return Ok(None);
        }
        return Err(format!(
            "{}.{} has a TTL that Tidemark did not set ({conflicting_rule}), and ClickHouse allows no second one for `keep`. \
             Take `keep` out of [{}], or remove that TTL",
            table.database, storage.name, table.job
        ));
    }
    let ((found, owners), wanted) = (rules(table, storage), seconds(table));
    if found == wanted.map(KeepRule::Clamped) {
        return Ok(None);
    }
    let keep_rule = rule(table);
    let rules: Vec<_> = keep_rule.as_deref().into_iter().chain(owners).collect();
    let change =
        if rules.is_empty() { "REMOVE TTL".to_owned() } else { format!("MODIFY TTL {}", rules.join(", ")) };
    let statement = format!("ALTER TABLE {} {change}", target(table, &storage.name));
    let wraps = |count: i64| (now + Span::days(366)).0 / 1_000_000 + count > LAST_SECOND;
    Ok(Some(match (found, table.keep) {
        (_, None) => MigrationStep::new("remove the TTL of `keep`", statement),
        (Some(KeepRule::Wrapping(count)), Some(keep)) if Some(count) == wanted && wraps(count) => {
            let warning = format!(
                "the TTL of keep = \"{keep}\" overflowed, and made rows expire at once. It is mended now; \
                 `tidemark reset FILE {}` stores again the rows that Kafka still has",
                table.job
            );
            MigrationStep::new("mend a TTL that overflows and makes new rows expire at once", statement)
                .with_warning(Some(warning))
        }
        // The stored rows expire when they did before, so no part has to be written again.
        (Some(KeepRule::Wrapping(count)), _) if Some(count) == wanted => {
            MigrationStep::new("renew the TTL", statement + " SETTINGS materialize_ttl_after_modify = 0")
                .optional()
        }
        (_, Some(keep)) => MigrationStep {
            expires_rows: true,
            ..MigrationStep::new(format!("set keep = \"{keep}\""), statement)
        },
    }))
}
