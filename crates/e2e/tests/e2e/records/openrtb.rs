//! `openrtb.toml` on the generator's auctions, against a recount.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;
use tidemark_e2e::{Process, Record, command, json_lines, sandbox};

use crate::shipped::{MINUTE, micros, spell};

const STREAMS: [&str; 3] = ["bid_requests", "bid_responses", "win_notices"];

fn list<'a>(object: &'a Value, key: &str) -> &'a [Value] {
    object[key].as_array().map_or(&[], Vec::as_slice)
}

fn cents(price: &Value) -> i64 {
    (price.as_f64().unwrap() * 100.0).round() as i64
}

/// For each minute and seat: bids, those below the floor, wins, and the cents paid for a thousand.
fn recount([requests, responses, wins]: &[Vec<Value>; 3]) -> BTreeMap<(String, String), [i64; 4]> {
    let key = |auction: &Value, id: &Value| format!("{auction}{id}");
    let floors = requests.iter().flat_map(|request| {
        list(request, "imp").iter().map(|imp| (key(&request["id"], &imp["id"]), cents(&imp["bidfloor"])))
    });
    let floors: HashMap<_, _> = floors.collect();
    let paid: HashMap<_, _> =
        wins.iter().map(|win| (key(&win["auction_id"], &win["bid_id"]), cents(&win["price"]))).collect();
    let mut seats = BTreeMap::<_, [i64; 4]>::new();
    for (response, seat) in responses
        .iter()
        .flat_map(|response| list(response, "seatbid").iter().map(move |seat| (response, seat)))
    {
        let minute = spell(micros(response, "timestamp") / MINUTE * MINUTE);
        let totals = seats.entry((minute, seat["seat"].as_str().unwrap().to_owned())).or_default();
        for bid in list(seat, "bid") {
            let (is_low, paid) = (
                cents(&bid["price"]) < floors[&key(&response["id"], &bid["impid"])],
                paid.get(&key(&response["id"], &bid["id"])),
            );
            let counts = [1, is_low.into(), paid.is_some().into(), paid.copied().unwrap_or(0)];
            totals.iter_mut().zip(counts).for_each(|(total, count)| *total += count);
        }
    }
    seats
}

fn by_seat(rows: &[Value]) -> BTreeMap<(String, String), [i64; 4]> {
    let row = |row: &Value| {
        let [bids, low, wins] = ["bids", "below_floor", "wins"].map(|name| row[name].as_i64().unwrap());
        assert!((row["win_rate"].as_f64().unwrap() - wins as f64 / bids as f64).abs() < 1e-12);
        let key = ["window_start", "seat"].map(|name| row[name].as_str().unwrap().to_owned());
        (key.into(), [bids, low, wins, (row["spend"].as_f64().unwrap() * 1e5).round() as i64])
    };
    rows.iter().map(row).collect()
}

#[test]
fn each_seats_win_rate_and_spend_equal_a_recount() {
    let sandbox = sandbox!();
    let generate = "generate openrtb --start 2025-04-20T14:00:00Z --until +10m --rate 10 --output";
    Process::run(command("tidemark").args(generate.split(' ')).arg(sandbox.path("in"))).assert_success();
    let read = |path: &str| json_lines(&std::fs::read_to_string(sandbox.path(path)).unwrap());
    let input = STREAMS.map(|stream| read(&format!("in/{stream}.jsonl")));
    let (file, mut expected) = (sandbox.shipped_pipeline("openrtb.toml"), recount(&input));
    assert!(expected.len() == 40 && expected.values().all(|[bids, _, wins, _]| (1..*bids).contains(wins)));

    let inputs = STREAMS.map(|stream| format!("{stream}=in/{stream}.jsonl"));
    Process::run(sandbox.tidemark("run", &file).args(["--output", "out", "--input"]).args(&inputs))
        .assert_success();
    assert_eq!(by_seat(&read("out/seats.jsonl")), expected);
    let one_side =
        Process::run(sandbox.tidemark("run", &file).arg("--input").args(&inputs[..2])).assert_success();
    assert_eq!(one_side.assert_logged("no --input for `win_notices`").log.matches("no --input").count(), 1);

    for (stream, events) in STREAMS.iter().zip(&input) {
        sandbox.create_topic(stream, 1);
        sandbox.produce(stream, events.iter().map(Record::json));
    }
    sandbox.up_until_end(&file);
    // The last minutes wait for the watermark.
    let (mut found, is_closed) =
        (by_seat(&sandbox.read_json("seats")), |minute: &str| minute < "2025-04-20T14:06");
    [&mut found, &mut expected]
        .into_iter()
        .for_each(|seats| seats.retain(|(minute, _), _| is_closed(minute)));
    assert_eq!(found, expected);
}
