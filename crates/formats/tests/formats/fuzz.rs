//! Seeded random records and mutations of them, held against `serde_json`.

use std::sync::LazyLock;

use rand::rngs::Xoshiro256PlusPlus as Random;
use rand::{RngExt, SeedableRng};
use regex::bytes::{Captures, Regex};
use serde_json::{Value, json};

use crate::{Rows, spec};

/// The keys differ so much that no small mutation turns one into a slip of another.
const FIELDS: &str = "s string?; n float?; j json?; p string? from=o.p";
const KEYS: [&str; 8] =
    ["s", "n", "j", "o", "p", "event", "\\u0073", "a key that is longer than one window of bytes"];

fn pick<'a, T: ?Sized>(random: &mut Random, choices: &[&'a T]) -> &'a T {
    choices[random.random_range(0..choices.len())]
}

fn string(random: &mut Random) -> String {
    let rare = ["\\n", "\\\"", "\\\\", "\\u00e9", "\\ud83d\\ude00", "é", "한", "😀", "\u{7f}", "}", ","];
    let length = [3, 12, 80][random.random_range(0..3)];
    let odd = random.random_bool(0.3);
    let chars = (0..random.random_range(0..length))
        .map(|_| if odd && random.random_bool(0.2) { pick(random, &rare) } else { "x" });
    format!("\"{}\"", chars.collect::<String>())
}

fn number(random: &mut Random) -> String {
    match random.random_range(0..4) {
        0 => pick(random, &["0", "-0", "-0.0", "1e308", "1E-400", "2.5e+3", "18446744073709551616"]).into(),
        1 => random.random_range(-999..99_999).to_string(),
        _ => format!(
            "{:.*}",
            random.random_range(0..18),
            random.random::<f64>() * 10_f64.powi(random.random_range(0..9))
        ),
    }
}

/// `shape` decides the keys and the spacing, and `random` the values.
fn object(shape: &mut Random, random: &mut Random, depth: usize) -> String {
    let space = pick(shape, &["", "", " ", "\n\t"]);
    let mut keys = KEYS.to_vec();
    let members = (0..shape.random_range(0..6)).map(|_| {
        let key = keys.swap_remove(shape.random_range(0..keys.len()));
        let value = match (key, random.random_range(0..12)) {
            (_, 0) => pick(random, &["null", "true", "false", "[]", "{}", r#"[1, {"p": [null]}]"#]).into(),
            ("o", _) if depth < 2 => object(&mut shape.clone(), random, depth + 1),
            ("n", _) | (_, 1) => number(random),
            _ => string(random),
        };
        format!("\"{key}\":{space}{value}")
    });
    format!("{{{}}}{space}", members.collect::<Vec<_>>().join(&format!(",{space}")))
}

pub fn mutate(record: &mut Vec<u8>, random: &mut Random) {
    const BYTES: &[u8] = b"\"\\{}[]:,.-+eE0019 \n\0\x1f\x7f\x80\xc0\xc3\xed\xf4\xffud8";
    let at = random.random_range(0..=record.len());
    let byte =
        if random.random_bool(0.8) { BYTES[random.random_range(0..BYTES.len())] } else { random.random() };
    match random.random_range(0..7) {
        0 => record.truncate(at),
        1 | 2 if at < record.len() => record[at] = byte,
        3 if at < record.len() => drop(record.remove(at)),
        _ => record.insert(at, byte),
    }
}

const MENDED: &str = "MENDED";

/// Puts a word in the place of each string and number that has a plain end, and that `serde_json` refuses.
fn mend(record: &[u8]) -> Vec<u8> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        let string = r#""(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[[:xdigit:]]{4})*""#;
        Regex::new(&format!(r"(?-u){string}|-?(?:0|[1-9]\d*)(?:\.\d+)?[eE][-+]?\d+")).unwrap()
    });
    let mend = |found: &Captures<'_>| match serde_json::from_slice::<Value>(&found[0]) {
        Ok(_) => found[0].to_vec(),
        Err(_) => format!("\"{MENDED}\"").into_bytes(),
    };
    TOKEN.replace_all(record, mend).into_owned()
}

/// Checks one outcome against serde_json's reading, and returns whether the record was accepted.
fn agrees(record: &[u8], outcome: &Result<String, String>) -> bool {
    let shown = String::from_utf8_lossy(record);
    let Ok(value @ Value::Object(_)) = serde_json::from_slice(record) else {
        // Only a flaw in a value that is not read may pass. With the flaw mended, the row must be the same.
        if let Ok(row) = outcome {
            let mended = mend(record);
            assert!(mended != record && !row.contains(MENDED), "accepted {shown}");
            assert!(agrees(&mended, outcome), "accepted {shown}");
        }
        return false;
    };
    let (s, n, p) = (&value["s"], &value["n"], value.get("o.p").unwrap_or(&value["o"]["p"]));
    let row: Value = match outcome {
        Ok(row) => serde_json::from_str(row).unwrap(),
        Err(reason) => {
            let nested = [s, p].iter().any(|value| value.is_array() || value.is_object());
            let is_on_the_way = !value["o"].is_object() && !value["o"].is_null();
            let nested = nested || is_on_the_way && reason.contains("`o` should be an object");
            let wrong_type = reason.starts_with("field") && (nested || !(n.is_number() || n.is_null()));
            assert!(
                wrong_type || reason.contains("twice") || reason.contains("is absent, but"),
                "{shown}: {reason}"
            );
            return false;
        }
    };
    assert!(value["o"].is_object() || value["o"].is_null() || value.get("o.p").is_some(), "{shown}");
    for (found, expected) in [(&row["s"], s), (&row["p"], p)] {
        match expected {
            Value::Number(_) | Value::Bool(_) => {
                assert_eq!(&found.as_str().unwrap().parse::<Value>().unwrap(), expected)
            }
            _ => assert_eq!(found, expected, "{shown}"),
        }
    }
    assert!(n.is_string() || row["n"] == json!(n.as_f64()), "{shown}");
    assert_eq!(row["j"], value["j"], "{shown}");
    true
}

#[test]
fn every_path_accepts_what_serde_json_accepts_and_reads_the_same() {
    let spec = spec(FIELDS);
    let rounds = std::env::var("TIDEMARK_FUZZ_ROUNDS").map_or(100, |rounds| rounds.parse().unwrap());
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..rounds {
        let mut random = Random::seed_from_u64(seed);
        let (mut vector, mut portable) = (Rows::new(&spec), Rows::new(&spec));
        portable.decoder = portable.decoder.portable();
        for _ in 0..300 {
            let mut shape = Random::seed_from_u64(seed + random.random_range(0..=seed % 12));
            let mut record = object(&mut shape, &mut random, 0).into_bytes();
            (0..random.random_range(0..3)).for_each(|_| mutate(&mut record, &mut random));
            // A new decoder has no template, so it takes the general path.
            let general = Rows::new(&spec).decode(&record);
            assert_eq!(vector.decode(&record), general, "seed {seed}: {}", record.escape_ascii());
            assert_eq!(portable.decode(&record), general, "seed {seed}: {}", record.escape_ascii());
            *if agrees(&record, &general) { &mut accepted } else { &mut refused } += 1;
        }
    }
    assert!(accepted > rounds * 50 && refused > rounds * 50, "{accepted} accepted, {refused} refused");
}

#[test]
fn every_byte_at_every_place_of_a_known_shape() {
    let good = br#"{"s":"a string that is longer than a window","o":{"p":"\u00e9"},"n":-10.25,"j":0}"#;
    let mut rows = Rows::new(&spec(FIELDS));
    for (at, byte) in (0..good.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
        let mut record = *good;
        record[at] = byte;
        rows.decode(good).unwrap();
        agrees(&record, &rows.decode(&record));
    }
}

#[test]
fn a_decimal_reads_back_however_it_is_spelled() {
    let mut random = Random::seed_from_u64(2);
    for scale in [0, 2, 6, 18] {
        let mut rows = Rows::new(&spec(&format!("x decimal({scale})")));
        for _ in 0..2000 {
            let units = (random.random::<i128>() / 2) >> random.random_range(0..127);
            let plain = tidemark_core::Decimal::new(units, scale).to_string();
            let short = if scale == 0 { &plain } else { plain.trim_end_matches('0').trim_end_matches('.') };
            for text in [&plain, short, &format!("{units}e-{scale}"), &format!("\"{plain}\"")] {
                let row = rows.decode(format!(r#"{{"x":{text}}}"#).as_bytes());
                assert_eq!(row, Ok(format!(r#"{{"x":{plain}}}"#)));
            }
        }
    }
}
