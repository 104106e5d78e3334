//! The table's columns, partitions and owner, and whether an existing table fits them.

use serde_json::{Value, json};
use tidemark_core::{DataType, Field, RowId};
use tidemark_pipeline::PartitionBy;
use tidemark_runtime::SinkError;
use tidemark_storage::Folder;

use super::log::Log;

/// The table property that names the one job that writes it.
const OWNER: &str = "tidemark.job";
/// Later versions of the protocol add constraints and column mapping, which a writer must honour.
const WRITER_VERSION: i64 = 2;

pub struct Layout {
    pub owner: String,
    /// Where the table is, for messages.
    place: String,
    columns: Vec<Value>,
    /// The names of those that never hold null.
    required: Vec<String>,
    partitions: Value,
}

pub fn is_writable(protocol: &Value) -> bool {
    protocol["minWriterVersion"].as_i64() <= Some(WRITER_VERSION)
}

fn type_name(ty: DataType) -> String {
    match ty {
        DataType::String | DataType::Json => "string".into(),
        DataType::Int => "long".into(),
        DataType::Float => "double".into(),
        DataType::Bool => "boolean".into(),
        DataType::Decimal(scale) => format!("decimal(38,{scale})"),
        DataType::Timestamp => "timestamp".into(),
    }
}

fn name_of(column: &Value) -> &str {
    column["name"].as_str().unwrap_or_default()
}

fn schema_string(columns: &[Value]) -> String {
    json!({ "type": "struct", "fields": columns }).to_string()
}

impl Layout {
    pub fn new(fields: &[Field], partition_by: Option<PartitionBy>, owner: String, place: String) -> Self {
        let partitions = partition_by.map_or(&[][..], PartitionBy::columns);
        let own = fields.iter().map(|field| (field.name.as_str(), type_name(field.ty)));
        let added = partitions.iter().copied().zip(["date".to_owned(), "integer".to_owned()]);
        // Any column may be null, so that the stream can gain and lose columns later.
        let column = |(name, ty)| json!({ "name": name, "type": ty, "nullable": true, "metadata": {} });
        let required = fields.iter().filter(|field| !field.nullable).map(|field| field.name.as_str());
        let required = required.chain(partitions.iter().copied()).map(str::to_owned).collect();
        Self {
            owner,
            place,
            required,
            columns: own.chain(added).map(column).collect(),
            partitions: json!(partitions),
        }
    }

    /// A commit with this digest shows that the table fitted then, so nothing before it need be read.
    pub fn digest(&self) -> String {
        RowId::of_bytes(json!([self.owner, self.columns, self.partitions]).to_string().as_bytes()).to_string()
    }

    /// The actions that create the table or add columns to it; usually none.
    pub fn changes(&self, log: &mut Log, folder: &dyn Folder) -> Result<Vec<Value>, SinkError> {
        if log.next() == 0 {
            return Ok(self.creation());
        }
        let digest = Some(self.digest());
        let latest = log.read_back(folder, |latest| {
            latest.layout == digest || (latest.protocol.is_some() && latest.metadata.is_some())
        })?;
        if latest.protocol.as_ref().is_some_and(|protocol| !is_writable(protocol)) {
            return Err(self.refusal("uses features of Delta Lake that Tidemark cannot write"));
        }
        match &latest.metadata {
            Some(metadata) => self.extension(metadata.clone()),
            None if latest.layout == digest => Ok(Vec::new()),
            None => Err(self.refusal("has no readable schema")),
        }
    }

    fn creation(&self) -> Vec<Value> {
        let now = tidemark_runtime::now();
        let id = RowId::of_bytes(format!("{} {} {now}", self.owner, self.place).as_bytes()).to_string();
        let metadata = json!({
            "id": ([&id[..8], &id[8..12], &id[12..16], &id[16..20], &id[20..]].join("-")),
            "format": { "provider": "parquet", "options": {} },
            "schemaString": schema_string(&self.columns),
            "partitionColumns": self.partitions,
            "configuration": { OWNER: self.owner },
            "createdTime": now.as_millis(),
        });
        let protocol = json!({ "minReaderVersion": 1, "minWriterVersion": WRITER_VERSION });
        vec![json!({ "protocol": protocol }), json!({ "metaData": metadata })]
    }

    fn extension(&self, mut metadata: Value) -> Result<Vec<Value>, SinkError> {
        match metadata["configuration"][OWNER].as_str() {
            Some(owner) if owner == self.owner => {}
            Some(owner) => return Err(self.refusal(&format!("belongs to {owner}"))),
            None => return Err(self.refusal("was not made by Tidemark")),
        }
        if metadata["partitionColumns"] != self.partitions {
            return Err(self.refusal(&format!("is partitioned by {}", metadata["partitionColumns"])));
        }
        let schema: Value =
            metadata["schemaString"].as_str().and_then(|text| text.parse().ok()).unwrap_or_default();
        let mut columns =
            schema["fields"].as_array().cloned().ok_or_else(|| self.refusal("has no readable schema"))?;
        let before = columns.len();
        if let Some(why) = columns.iter().find_map(|column| self.breakable_rule(column)) {
            return Err(self.refusal(&why));
        }
        for wanted in &self.columns {
            let name = name_of(wanted);
            let is_twin = |other: &&str| *other != name && other.to_lowercase() == name.to_lowercase();
            if let Some(old) = columns.iter().map(name_of).find(is_twin) {
                return Err(self.refusal(&format!(
                    "has the column `{old}`, and Delta Lake cannot tell the stream's `{name}` from it"
                )));
            }
            match columns.iter().find(|column| column["name"] == wanted["name"]) {
                None => columns.push(wanted.clone()),
                Some(column) if column["type"] == wanted["type"] => {}
                Some(column) => {
                    let [old, new] = [&column["type"], &wanted["type"]].map(|it| it.as_str().unwrap_or("?"));
                    return Err(self.refusal(&format!(
                        "does not fit: `{name}` is of type {old} there, and {new} in the stream"
                    )));
                }
            }
        }
        metadata["schemaString"] = schema_string(&columns).into();
        Ok(Vec::from_iter((columns.len() > before).then(|| json!({ "metaData": metadata }))))
    }

    /// A rule that the table's owner has put on a column, and that rows of the stream could break.
    fn breakable_rule(&self, column: &Value) -> Option<String> {
        let name = name_of(column);
        if !column["metadata"]["delta.invariants"].is_null() {
            return Some(format!("has an invariant on `{name}`, which Tidemark cannot check"));
        }
        (column["nullable"] == false && !self.required.iter().any(|required| required == name))
            .then(|| format!("allows no null in `{name}`, which the stream does not always have"))
    }

    pub fn refusal(&self, why: &str) -> SinkError {
        SinkError::Fatal(format!(
            "the Delta table at {} {why}; undo the change, or give this export another `path`",
            self.place
        ))
    }
}
