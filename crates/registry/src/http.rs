//! One request to the registry, and what its failure means.

use std::error::Error;
use std::io::Read;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::blocking::Client;
use reqwest::{Certificate, StatusCode, header};
use serde::de::DeserializeOwned;
use serde_json::Value;
use tidemark_core::{SchemaText, text};
use tidemark_formats::RegistryError;
use tidemark_pipeline::read_ca_file;

const TIMEOUT: Duration = Duration::from_secs(10);
/// Escaping can make a schema longer.
const MAX_ANSWER_BYTES: usize = 2 * SchemaText::MAX_BYTES;
const MEDIA_TYPE: &str = "application/vnd.schemaregistry.v1+json";
/// The registry's own codes for a missing subject, version and schema.
const NOT_FOUND: std::ops::RangeInclusive<u64> = 40401..=40403;
const IN_A_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

pub struct Http {
    settings: tidemark_pipeline::Registry,
    /// It has a thread, so it is made for the first request.
    client: Option<Client>,
}

/// A subject as one part of a path.
pub fn escape(subject: &str) -> String {
    utf8_percent_encode(subject, IN_A_PATH).to_string()
}

impl Http {
    pub fn new(settings: &tidemark_pipeline::Registry) -> Self {
        Self { settings: settings.clone(), client: None }
    }

    pub fn get<T: DeserializeOwned>(&mut self, path: &str) -> Result<Option<T>, RegistryError> {
        self.request(path, None)
    }

    /// A POST if there is a body. `None` if the registry says that it has no such thing.
    pub fn request<T: DeserializeOwned>(
        &mut self,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Option<T>, RegistryError> {
        let (status, answer) = self.exchange(path, body)?;
        let (url, said) =
            (self.settings.url.clone(), serde_json::from_slice::<Value>(&answer).unwrap_or_default());
        let message =
            said["message"].as_str().map_or(String::new(), |text| format!(": {}", text::shorten(text, 300)));
        let answers = format!("the schema registry at {url} answers {status} for {path}{message}");
        match status.as_u16() {
            200 => serde_json::from_slice(&answer).map(Some).map_err(|_| {
                RegistryError::Unavailable(format!(
                    "{url} does not answer as a schema registry does; check `url` in [registry]"
                ))
            }),
            404 if said["error_code"].as_u64().is_some_and(|code| NOT_FOUND.contains(&code)) => Ok(None),
            // A wrong `url`, or a proxy whose registry is down, must not make a dead letter of every record.
            404 if path.starts_with("/schemas/guids/") && self.get::<Vec<String>>("/subjects")?.is_some() => {
                Ok(None)
            }
            404 => Err(RegistryError::Unavailable(format!(
                "{answers}; check `url` in [registry], which may need a path"
            ))),
            401 | 403 => Err(RegistryError::Refused(format!(
                "{answers}; check `user` and `password` in [registry], and that user's rights"
            ))),
            409 | 422 => Err(RegistryError::Unusable(answers)),
            _ => Err(RegistryError::Unavailable(answers)),
        }
    }

    fn exchange(&mut self, path: &str, body: Option<&Value>) -> Result<(StatusCode, Vec<u8>), RegistryError> {
        let client = match &self.client {
            Some(client) => client,
            None => self.client.insert(client(&self.settings)?),
        };
        let url = format!("{}{path}", self.settings.url);
        let mut request = match body {
            Some(body) => client.post(url).header(header::CONTENT_TYPE, MEDIA_TYPE).body(body.to_string()),
            None => client.get(url),
        };
        if let Some(user) = &self.settings.user {
            request = request.basic_auth(user, Some(self.settings.password.expose()));
        }
        let unreachable = |error: &dyn Error| {
            let cause = std::iter::successors(Some(error), |error| (*error).source()).last().unwrap_or(error);
            RegistryError::Unavailable(format!(
                "cannot reach the schema registry at {}: {cause}",
                self.settings.url
            ))
        };
        let request = request.header(header::ACCEPT, format!("{MEDIA_TYPE}, application/json"));
        let (response, mut answer) = (request.send().map_err(|error| unreachable(&error))?, Vec::new());
        let status = response.status();
        if response
            .take(MAX_ANSWER_BYTES as u64 + 1)
            .read_to_end(&mut answer)
            .map_err(|error| unreachable(&error))?
            > MAX_ANSWER_BYTES
        {
            return Err(RegistryError::Unusable(format!(
                "the registry's answer has more than {MAX_ANSWER_BYTES} bytes"
            )));
        }
        Ok((status, answer))
    }
}

fn client(settings: &tidemark_pipeline::Registry) -> Result<Client, RegistryError> {
    let mut builder =
        Client::builder().user_agent(concat!("tidemark/", env!("CARGO_PKG_VERSION"))).timeout(TIMEOUT);
    if let Some(path) = &settings.ca_file {
        let authorities = read_ca_file(path, Certificate::from_pem_bundle).map_err(|error| {
            RegistryError::Refused(format!(
                "cannot use {}, the `ca_file` of [registry]: {error}",
                path.display()
            ))
        })?;
        builder = authorities
            .into_iter()
            .fold(builder, |builder, authority| builder.add_root_certificate(authority));
    }
    builder.build().map_err(|error| {
        RegistryError::Refused(format!("cannot make a client for the schema registry: {error}"))
    })
}
