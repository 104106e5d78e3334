//! TLS settings and connection failures, for PostgreSQL and webhooks.

use std::error::Error;
use std::path::Path;

use anyhow::Context;
use native_tls::{Certificate, TlsConnector, TlsConnectorBuilder};
use tidemark_pipeline::read_ca_file;
use tidemark_runtime::SinkError;

/// Trusts the system's authorities and those in `ca_file`.
pub fn tls(ca_file: Option<&Path>) -> anyhow::Result<TlsConnectorBuilder> {
    let mut builder = TlsConnector::builder();
    let Some(path) = ca_file else { return Ok(builder) };
    let authorities = read_ca_file(path, Certificate::stack_from_pem);
    for authority in authorities.with_context(|| format!("cannot use the `ca_file` {}", path.display()))? {
        builder.add_root_certificate(authority);
    }
    Ok(builder)
}

/// A failure to reach `peer`. Only a certificate that is not trusted will not mend by itself.
pub fn unreachable(peer: &str, error: &dyn Error) -> SinkError {
    let mut cause = error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    match cause.to_string() {
        cause if cause.contains("certificate") => SinkError::Fatal(format!(
            "the certificate of {peer} is not trusted: {cause}; check the host name, or name its authority with `ca_file`"
        )),
        cause => SinkError::Transient(format!("cannot reach {peer}: {cause}")),
    }
}
