//! Lets a PostgreSQL URL have `@` in its password.
//!
//! The client ends the login at the first `@`, and would take the rest of the password for the host.

/// What the client takes after `?`. Any other `?` may be part of a password.
const PARAMETERS: [&str; 14] = [
    "application_name",
    "channel_binding",
    "connect_timeout",
    "dbname",
    "host",
    "keepalives",
    "load_balance_hosts",
    "options",
    "password",
    "port",
    "ssl",
    "target_session_attrs",
    "tcp_user_timeout",
    "user",
];

/// The URL with each `@` percent-encoded but the one before the host. `key=value` settings stay as they are.
pub fn encode_at_signs(url: &str) -> String {
    let Some((scheme @ ("postgres" | "postgresql"), rest)) = url.split_once("://") else {
        return url.to_owned();
    };
    let encode = |part: &str| part.replace('@', "%40");
    match login_end(rest) {
        Some(at) => format!("{scheme}://{}@{}", encode(&rest[..at]), encode(&rest[at + 1..])),
        None => encode(url),
    }
}

fn login_end(rest: &str) -> Option<usize> {
    let is_query = |at: &usize| {
        let name = rest[at + 1..].split_once('=').map_or("", |(name, _)| name);
        !name.contains('@') && PARAMETERS.iter().any(|known| name.starts_with(known))
    };
    let query = rest.match_indices('?').map(|(at, _)| at).find(is_query);
    let address = &rest[..query.unwrap_or(rest.len())];
    let last = address.rfind('@')?;
    if address[last..].contains(['/', ':']) {
        return Some(last);
    }
    // With no port or database after it, the last `@` may be in a database's name, as in `me@host/my@db`.
    let first = address.find('@')?;
    let path = address[first..].find('/').map_or(address.len(), |at| first + at);
    address[..path].rfind('@')
}

#[cfg(test)]
mod tests {
    use postgres::Config;
    use postgres::config::Host;

    use super::*;

    #[test]
    fn an_at_sign_may_be_in_any_part() {
        for (url, user, password, database) in [
            ("postgres://me:p@ss@db/d", "me", "p@ss", "d"),
            ("postgres://me:@p@@db", "me", "@p@", ""),
            ("postgresql://me@corp:p@s/s?x=1#@db:5432/d?sslmode=require", "me@corp", "p@s/s?x=1#", "d"),
            ("postgres://me:p%40ss@db/d?application_name=a@b/c", "me", "p@ss", "d"),
            ("postgres://me:p/w@db/my@d", "me", "p/w", "my@d"),
            ("postgres://db/d?user=me@corp&password=p@ss", "me@corp", "p@ss", "d"),
            ("host=db user=me password=p@ss://@ dbname=d", "me", "p@ss://@", "d"),
        ] {
            let config: Config = encode_at_signs(url).parse().unwrap();
            assert_eq!(config.get_hosts(), [Host::Tcp("db".into())], "{url}");
            assert_eq!(
                (config.get_user(), config.get_password(), config.get_dbname().unwrap_or_default()),
                (Some(user), Some(password.as_bytes()), database)
            );
        }
    }
}
