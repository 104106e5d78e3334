//! An ad event in the schemas of `bench/speed/jobs/ad_event.avsc` and `ad_event.proto`.

use serde::Deserialize;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Avro,
    Protobuf,
}

#[derive(Deserialize)]
struct Event<'a> {
    event_id: &'a str,
    timestamp: &'a str,
    user_id: &'a str,
    campaign_id: &'a str,
    ad_format: &'a str,
    country: &'a str,
    device: &'a str,
    event_type: &'a str,
    revenue: f64,
}

pub fn encode(format: Format, json: &[u8]) -> anyhow::Result<Vec<u8>> {
    let event: Event<'_> = serde_json::from_slice(json)?;
    let (time, mut out) = (event.timestamp.parse::<jiff::Timestamp>()?, Vec::new());
    let texts =
        [event.user_id, event.campaign_id, event.ad_format, event.country, event.device, event.event_type];
    match format {
        Format::Avro => {
            avro_bytes(event.event_id.as_bytes(), &mut out);
            varint(2 * time.as_millisecond() as u64, &mut out);
            texts.iter().for_each(|text| avro_bytes(text.as_bytes(), &mut out));
            let units = (event.revenue * 1e6).round() as u64;
            // One bit stays free for the sign.
            avro_bytes(&units.to_be_bytes()[(units.leading_zeros() as usize - 1) / 8..], &mut out);
        }
        Format::Protobuf => {
            let mut timestamp = vec![1 << 3];
            varint(time.as_second() as u64, &mut timestamp);
            timestamp.push(2 << 3);
            varint(time.subsec_nanosecond() as u64, &mut timestamp);
            let fields = [event.event_id.as_bytes(), &timestamp].into_iter().chain(texts.map(str::as_bytes));
            for (number, bytes) in (1_u8..).zip(fields) {
                out.push(number << 3 | 2);
                varint(bytes.len() as u64, &mut out);
                out.extend_from_slice(bytes);
            }
            if event.revenue != 0.0 {
                out.push(9 << 3 | 1);
                out.extend(event.revenue.to_le_bytes());
            }
        }
    }
    Ok(out)
}

fn avro_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    varint(2 * bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

fn varint(number: u64, out: &mut Vec<u8>) {
    let last = (number | 1).ilog2() / 7;
    out.extend((0..=last).map(|group| (number >> (7 * group)) as u8 & 0x7f | u8::from(group < last) << 7));
}
