//! Which edits keep saved state.

use crate::{STREAMS, accept};

const JOBS: &str = r#"
[aggregate.a]
from = "events"
where = "n > 1 AND country IN ('KR', 'it''s')"
window = { size = "1m" }
by = ["upper(country) AS land"]
select = { rows = "count(*)", paid = "sum(price) FILTER (WHERE at > '2025-01-01')", mean = "paid / rows" }
[transform.t]
from = "others"
derive = { twice = "n * 2", code = "CAST(country AS string)" }
dedupe = { on = ["code"], within = "10m" }
[join.j]
left = { from = "events", as = "l" }
right = { from = "others", where = "country <> 1" }
on = ["id"]
between = ["0s", "1h"]
select = { who = "user", delay = "seen - l.at" }
[detect.d]
watch = [{ from = "a", metric = "rows", method = "zscore", threshold = 4 }]
"#;

/// `job setting = value` for every job.
fn settings(text: &str) -> Vec<String> {
    let jobs = accept(text).jobs;
    let each = jobs
        .iter()
        .flat_map(|job| job.fingerprint.iter().map(|(key, value)| format!("{} {key} = {value}", job.name)));
    each.collect()
}

fn changed_by(old: &str, new: &str) -> Vec<String> {
    let text = format!("{STREAMS}{JOBS}");
    assert!(text.contains(old), "{old}");
    let (before, after) = (settings(&text), settings(&text.replace(old, new)));
    let changed = before.iter().chain(&after).filter(|line| !(before.contains(line) && after.contains(line)));
    let mut names: Vec<_> = changed.map(|line| line.split_once(" = ").unwrap().0.to_owned()).collect();
    names.sort();
    names.dedup();
    names
}

/// If this fails, a release would refuse the state that the one before it saved.
#[test]
fn the_spelling_never_changes() {
    let expected = include_str!("fingerprints.txt");
    assert_eq!(settings(&format!("{STREAMS}{JOBS}")).join("\n"), expected.trim_end());
}

/// Constants are spelled as floats work them out, although the job evaluates them as fractions.
#[test]
fn exact_arithmetic_leaves_no_trace_in_the_spelling() {
    let job = "[aggregate.a]\nfrom = 'events'\nwhere = 'price / 3 > CAST(0.15 - 0.15 / 1.2 AS decimal(2))'\n\
               select.x = 'round(avg(CAST(price * (1 / 4) AS decimal(2))), 1)'";
    let settings = settings(&format!("{STREAMS}{job}"));
    for expected in [
        "a where = ((price / 3) > float '0.02')",
        "a select = avg(cast((price * float '0.25') as decimal(2)))",
    ] {
        assert!(settings.iter().any(|setting| setting == expected), "{settings:#?}");
    }
}

#[test]
fn harmless_edits_keep_the_state() {
    for (old, new) in [
        ("name = \"p\"", "name = \"p\"\ntrigger = \"5s\"\nlimits.max_groups = 5"),
        ("time = \"at\"", "time = \"at\"\nwatermark = \"1h\"\ntopic = \"events\"\ntimezone = \"UTC\""),
        (
            "user = \"string?\", country = \"string\"",
            "country = \"string?\", extra = \"int\", user = \"string?\"",
        ),
        ("n > 1 AND country", "(n>1)  and country"),
        ("upper(country)", "UCASE( country )"),
        ("{ size = \"1m\" }", "{ size = \"60s\", slide = \"1m\" }"),
        ("count(*)", "COUNT(1)"),
        ("select = { rows", "having = \"rows > 1\"\nselect = { double = \"2 * count(*)\", rows"),
        ("paid / rows", "round(paid / rows, 2)"),
        ("n * 2", "n * 3"),
        ("country <> 1", "others.country != 1"),
        ("who = \"user\", delay = \"seen - l.at\"", "delay = \"left.at - seen\", name = \"upper(user)\""),
        ("threshold = 4", "threshold = 5, history = 9, missing = 0"),
    ] {
        assert_eq!(changed_by(old, new), [""; 0], "{new}");
    }
}

#[test]
fn other_edits_name_their_setting() {
    for (old, new, expected) in [
        ("time = \"at\"", "time = \"at\"\ntopic = \"moved\"", &["a from", "j from"][..]),
        ("decimal(2)?", "decimal(4)?", &["a fields.price"]),
        ("user = \"string?\"", "user = { type = \"string?\", from = \"uid\" }", &["j fields.user"]),
        ("n > 1", "n > 2", &["a where"]),
        ("size = \"1m\"", "size = \"1m\", offset = \"5s\"", &["a window"]),
        ("upper(country)", "lower(country)", &["a by"]),
        ("sum(price)", "max(price)", &["a select"]),
        ("by = [", "mode = \"append\"\nby = [", &["a mode"]),
        ("CAST(country AS string)", "CAST(country + 1 AS string)", &["t dedupe.on"]),
        ("n * 2", "n / 2", &["t columns"]),
        ("\"1h\"]", "\"2h\"]", &["j between"]),
        ("on = [\"id\"]", "on = [\"id\"]\nkind = \"left\"", &["j kind"]),
        ("who = \"user\"", "who = \"user || l.id\"", &["j left.columns"]),
        ("\"zscore\"", "\"adaptive\"", &["d watch.1.method"]),
    ] {
        assert_eq!(changed_by(old, new), expected, "{new}");
    }
}

#[test]
fn entries_that_double_their_spelling_stay_small() {
    let entries: String = (1..200).map(|n| format!("c{n} = 'least(c{0}, c{0})'\n", n - 1)).collect();
    let job = "[transform.t]\nfrom = 'events'\ndedupe = { on = 'c199', within = '1m' }\n[transform.t.derive]";
    assert!(settings(&format!("{STREAMS}{job}\nc0 = 'n'\n{entries}")).concat().len() < 10_000);
}
