//! Creates the table or adds columns to it, and checks that it holds the stream's values exactly and durably.

use postgres::{Client, Error, Transaction};
use tidemark_core::{DataType, Field};

use super::sql::{self, Statements};

/// The comment on a column that Tidemark fills or once filled. A column without it is the user's.
const COLUMN_COMMENT: &str = "tidemark";

/// A table that has passed the checks, with the statement that writes to it.
pub struct CheckedTable {
    pub upsert: String,
    /// What the table was like then. `upsert` writes nothing once that has changed.
    pub signature: String,
}

struct Column {
    name: String,
    ty: String,
    /// With its precision, as in `numeric(10,2)`.
    full_type: String,
    comment: Option<String>,
    is_nullable: bool,
}

/// The inner error says why the table is not ours to change, or does not fit.
pub fn prepare(
    client: &mut Client,
    sql: &Statements,
    owner_comment: &str,
) -> Result<Result<CheckedTable, String>, Error> {
    let (table, mut change) = (&sql.table, client.transaction()?);
    // Copies that start together would otherwise both create it.
    change.execute("SELECT pg_advisory_xact_lock(hashtext($1))", &[table])?;
    if change.query_one("SELECT to_regclass($1) IS NULL", &[table])?.get(0) {
        change.batch_execute(&sql.create(owner_comment))?;
    }
    // Nobody may alter the table between the check and the signature.
    change.batch_execute(&format!("LOCK {table} IN ACCESS SHARE MODE"))?;
    let found = change.query_one(
        "SELECT coalesce(obj_description(oid, 'pg_class'), ''), relpersistence = 'u', pg_has_role(relowner, 'USAGE')
         FROM pg_class WHERE oid = to_regclass($1)",
        &[table],
    )?;
    let (comment, is_unlogged, is_owner): (&str, bool, bool) = (found.get(0), found.get(1), found.get(2));
    let columns = columns(&mut change, table)?;
    let refusal = match comment.strip_prefix("tidemark: ") {
        None => Some("was not made by Tidemark".into()),
        Some(owner) if comment != owner_comment => {
            Some(format!("belongs to {owner} (to hand it over: {})", sql.set_comment(owner_comment)))
        }
        _ if is_unlogged => Some("is UNLOGGED, so a crash of the server would empty it".into()),
        _ => sql
            .fields
            .iter()
            .find_map(|field| type_mismatch(field, columns.iter().find(|it| it.name == field.name)?)),
    };
    if let Some(why) = refusal {
        return Ok(Err(why));
    }
    for field in &sql.fields {
        let (name, existing) = (sql::quote(&field.name), columns.iter().find(|it| it.name == field.name));
        if existing.is_none() {
            change.batch_execute(&format!("ALTER TABLE {table} ADD {name} {}", sql::type_name(field.ty)))?;
        }
        if is_owner && existing.is_none_or(|column| column.comment.is_none()) {
            change.batch_execute(&format!("COMMENT ON COLUMN {table}.{name} IS '{COLUMN_COMMENT}'"))?;
        }
    }
    sql.tidy_tombstones().map(|tidy| change.batch_execute(&tidy)).transpose()?;
    let signature = change.query_one(&sql.signature(), &[])?.get(0);
    change.commit()?;
    let is_former = |column: &&Column| {
        column.comment.as_deref() == Some(COLUMN_COMMENT)
            && column.is_nullable
            && sql.fields.iter().all(|field| field.name != column.name)
    };
    let former = Vec::from_iter(columns.iter().filter(is_former).map(|column| column.name.as_str()));
    Ok(Ok(CheckedTable { upsert: sql.upsert(&former), signature }))
}

fn columns(change: &mut Transaction<'_>, table: &str) -> Result<Vec<Column>, Error> {
    let rows = change.query(
        "SELECT attname::text, format_type(atttypid, NULL), format_type(atttypid, atttypmod),
                col_description(attrelid, attnum), NOT attnotnull
         FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped",
        &[&table],
    )?;
    let column = |row: &postgres::Row| Column {
        name: row.get(0),
        ty: row.get(1),
        full_type: row.get(2),
        comment: row.get(3),
        is_nullable: row.get(4),
    };
    Ok(rows.iter().map(column).collect())
}

/// Why the column cannot hold the field's values, if it cannot. Too few decimal places are refused, since values
/// would be rounded in silence. Too few digits before the point are not: such a row fails and becomes a dead
/// letter.
fn type_mismatch(field: &Field, Column { name, ty, full_type, .. }: &Column) -> Option<String> {
    let wanted = sql::type_name(field.ty);
    if ty != wanted {
        return Some(format!(
            "does not fit: `{name}` is of type {full_type} there, and {wanted} in the stream"
        ));
    }
    let needed = match field.ty {
        DataType::Decimal(scale) => i32::from(scale),
        DataType::Timestamp => 6,
        _ => return None,
    };
    let places: i32 = full_type.split_once(')')?.0.rsplit(['(', ',']).next()?.parse().ok()?;
    (places < needed)
        .then(|| format!("does not fit: `{name}` is of type {full_type} there, which would round the stream's {needed} places"))
}
