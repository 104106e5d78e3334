//! Which settings and variables are secret.
//!
//! They are registered before the file is checked, so that the report of a mistake cannot show them either.

use tidemark_core::secrets::{self, Secrets};

use super::Item;
use crate::env::Env;

const SECRET_VARIABLES: [&str; 8] = [
    "TIDEMARK_REGISTRY_PASSWORD",
    "TIDEMARK_CLICKHOUSE_PASSWORD",
    "TIDEMARK_API_TOKEN",
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_TOKEN",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN",
];

/// Variables that hold an address, which may have a login in it.
const URL_VARIABLES: [&str; 15] = [
    "TIDEMARK_REGISTRY_URL",
    "TIDEMARK_BROKERS",
    "TIDEMARK_CLICKHOUSE_URL",
    "TIDEMARK_REDIS_URL",
    "AWS_ENDPOINT",
    "AWS_ENDPOINT_URL",
    "AWS_ENDPOINT_URL_S3",
    "AWS_ENDPOINT_URL_STS",
    "AWS_PROXY_URL",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "http_proxy",
    "https_proxy",
    "all_proxy",
];

/// The sections that say how to reach a server.
const CONNECTING: [&str; 5] = ["kafka", "clickhouse", "registry", "collect", "export"];
/// Any other header of a webhook may be a credential.
const PUBLIC_HEADERS: [&str; 3] = ["accept", "content-type", "user-agent"];

pub fn register_variables(env: Env<'_>) {
    secrets::register(|secrets| {
        SECRET_VARIABLES.into_iter().filter_map(env).for_each(|value| secrets.add(&value));
        URL_VARIABLES.into_iter().filter_map(env).for_each(|url| secrets.add_url(&url));
    });
}

/// For a variable that the file uses. One with a name such as `DB_PASSWORD` is secret in whichever setting.
pub fn register_if_secret(variable: &str, value: &str) {
    let variable = variable.to_uppercase();
    if ["PASSWORD", "SECRET", "TOKEN"].iter().any(|word| variable.ends_with(word)) {
        secrets::register(|secrets| secrets.add(value));
    }
}

pub fn register_settings(root: &Item) {
    secrets::register(|secrets| {
        for section in CONNECTING.into_iter().filter_map(|name| root.get(name)) {
            add(section, &mut Vec::new(), secrets);
        }
    });
}

/// `above` has the tables that hold the item, outermost first.
fn add<'a>(item: &'a Item, above: &mut Vec<&'a Item>, secrets: &mut Secrets) {
    if let Ok(entries) = item.entries() {
        above.push(item);
        entries.iter().for_each(|entry| add(entry, above, secrets));
        above.pop();
        return;
    }
    let keys = Vec::from_iter(above.iter().chain([&item]).map(|item| item.key.as_str()));
    let is_postgres = || above[1].get("to").is_some_and(|to| to.text().is_ok_and(|to| to == "postgres"));
    for value in item.list().iter().filter_map(|value| value.scalar().ok()) {
        match keys[..] {
            ["kafka", "properties", ref name @ ..] => add_kafka_property(&name.join("."), &value, secrets),
            ["export", _, "headers", name] if PUBLIC_HEADERS.contains(&name.to_lowercase().as_str()) => {}
            ["export", _, "headers", ..] => {
                secrets.add_words(&value);
                // A whole header line, written where only its name belongs.
                item.key.split_once(':').into_iter().for_each(|(_, value)| secrets.add_words(value));
            }
            ["export", _, "url"] if !is_postgres() => secrets.add_webhook_url(&value),
            [.., "url" | "endpoint" | "brokers"] => add_address(&value, secrets),
            [.., "password" | "token" | "access_key_id" | "secret_access_key"] => secrets.add(&value),
            _ => {}
        }
    }
}

fn add_address(address: &str, secrets: &mut Secrets) {
    // A user with no password is only a name, which messages about rights need to show.
    let login = address.rsplit_once('@').map(|(login, _)| login.rsplit("//").next().unwrap_or(login));
    let is_name = address.starts_with("postgres") && login.is_some_and(|login| !login.contains(':'));
    secrets.add_url(if is_name {
        address.split_once('@').map_or(address, |(_, rest)| rest)
    } else {
        address
    });
}

fn add_kafka_property(name: &str, value: &str, secrets: &mut Secrets) {
    if name.ends_with(".config") {
        secrets.add_words(value);
    } else if ["pass", "secret", "key.pem", "user.info"].iter().any(|word| name.contains(word)) {
        secrets.add(value);
        // The lines of a PEM key.
        value.lines().filter(|line| !line.starts_with("-----")).for_each(|line| secrets.add(line));
    } else if value.contains("://") {
        secrets.add_url(value);
    }
}
