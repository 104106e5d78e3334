//! A `path` that is a folder or `s3://`, and the `s3` table that says how to reach the bucket.

use std::path::Path;

use crate::file::{Checked, Item};
use crate::{Location, S3};

/// The settings that [`check`] reads.
pub const SETTINGS: &[&str] = &["path", "s3"];

pub fn check(section: &Item, file: &Path) -> Checked<Location> {
    at(section.need("path")?, section, file)
}

/// As [`check`], for another setting of the section than `path`.
pub fn at(path: &Item, section: &Item, file: &Path) -> Checked<Location> {
    let Some((scheme, rest)) = path.text()?.split_once("://") else {
        section.refuse("s3", "is only for a `path` that starts with s3://")?;
        return path.path(file).map(Location::Local);
    };
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let is_bucket =
        !bucket.is_empty() && bucket.chars().all(|it| it.is_ascii_alphanumeric() || "-._".contains(it));
    if !matches!(scheme, "s3" | "s3a") || !is_bucket {
        return Err(path.expected("a folder, or s3://BUCKET/PREFIX"));
    }
    let mut s3 = S3 { bucket: bucket.into(), prefix: prefix.trim_matches('/').into(), ..S3::default() };
    if let Some(item) = section.get("s3") {
        item.allow(&[&["endpoint", "region", "access_key_id", "secret_access_key", "instance_role"]])?;
        s3.instance_role = item.read("instance_role", Item::flag)?.unwrap_or(false);
        s3.endpoint = item.read("endpoint", http_url)?;
        s3.region = item.read("region", Item::string)?;
        if item.get("access_key_id").or(item.get("secret_access_key")).is_some() {
            s3.keys =
                Some((item.need("access_key_id")?.secret()?, item.need("secret_access_key")?.secret()?));
        }
    }
    Ok(Location::S3(s3))
}

pub fn http_url(item: &Item) -> Checked<String> {
    match item.text()?.trim().split_once("://") {
        Some((scheme @ ("http" | "https"), rest)) if !rest.is_empty() => Ok(format!("{scheme}://{rest}")),
        _ => Err(item.expected("an address that starts with http:// or https://")),
    }
}
