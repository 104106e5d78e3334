//! How the columns of a table follow the pipeline file. Columns that the table's owner added are left alone.

use tidemark_clickhouse::{Table, column_type, identifier};
use tidemark_core::{DataType, Field};

use crate::catalog::{Catalog, Column, Object, plain_type};
use crate::definition::{self, stored_type};
use crate::metadata::{Metadata, origin};
use crate::migration_step::MigrationStep;
use crate::sql::{alter, target};

/// The table that holds a store's data, as the server has it and as the file wants it.
pub struct Columns<'a> {
    pub table: &'a Table,
    pub catalog: &'a Catalog,
    pub storage: &'a Object,
}

impl<'a> Columns<'a> {
    fn table_name(&self) -> String {
        format!("{}.{}", self.table.database, self.storage.name)
    }

    fn reset_command(&self) -> String {
        format!("`tidemark reset FILE {}`", self.table.stream.maker.as_ref().unwrap_or(&self.table.job))
    }

    fn step(&self, purpose: &str, changes: impl Iterator<Item = String>) -> Option<MigrationStep> {
        let statement = alter(self.table, &self.storage.name, &changes.collect::<Vec<_>>())?;
        Some(MigrationStep::new(purpose, statement))
    }

    /// Each field that has a column in the table, with that column.
    pub fn present(&self) -> impl Iterator<Item = (&'a Field, &'a Column)> {
        self.table.stream.schema.iter().filter_map(|field| Some((field, self.storage.column(&field.name)?)))
    }

    pub fn missing(&self) -> impl Iterator<Item = &'a Field> {
        self.table.stream.schema.iter().filter(|field| self.storage.column(&field.name).is_none())
    }

    pub fn retyped(&self) -> impl Iterator<Item = (&'a Field, &'a Column)> {
        self.present().filter(|(field, column)| column.plain_type() != column_type(field.ty))
    }

    /// The columns that a sink has written, and that the file no longer has.
    pub fn retired(&self) -> impl Iterator<Item = &'a Column> {
        self.storage.columns.iter().filter(|column| {
            self.table.stream.schema.index_of(&column.name).is_none()
                && self.catalog.was_written(self.table, &column.name)
        })
    }

    /// Refuses a field whose name is taken by a column that the table's owner computes.
    pub fn check_owners(&self) -> Result<(), String> {
        let is_owners = |field: &Field, column: &Column| match column.default_kind.as_str() {
            "" => false,
            "DEFAULT" => {
                column.plain_type() != column_type(field.ty)
                    && !self.catalog.was_written(self.table, &column.name)
            }
            _ => true,
        };
        self.present().find(|(field, column)| is_owners(field, column)).map_or(Ok(()), |(_, column)| {
            Err(format!(
                "the column `{}` of {} is {} {}, which Tidemark did not make and leaves as it is. Give the \
                 pipeline file's column another name, or rename the table's",
                column.name,
                self.table_name(),
                column.ty,
                column.default_kind
            ))
        })
    }

    /// Refuses a column of another type, and says whether the table or the file has changed.
    pub fn check_types(&self) -> Result<(), String> {
        for (name, wanted) in definition::columns(self.table) {
            let Some(column) = self.storage.column(&name) else { continue };
            let schema = &self.table.stream.schema;
            let field = schema.index_of(&name).map(|index| &schema[index]);
            if column.plain_type() == plain_type(&wanted).0 && (field.is_some() || !column.is_nullable()) {
                continue;
            }
            let shown = self.catalog.shown_type(self.table, &name);
            let was_right = shown.is_some_and(|shown| plain_type(shown).0 == plain_type(&wanted).0);
            return Err(match field {
                Some(field) if column.has_field_type() && !was_right => format!(
                    "the column `{name}` of {}.{} is {}, and the pipeline file now makes it {}. Put the type back, \
                     or convert the table with {}",
                    self.table.database,
                    self.table.name,
                    column.ty,
                    field.ty,
                    self.reset_command(),
                ),
                _ => {
                    let right = field.map_or(wanted, |field| {
                        stored_type(self.table, field, field.nullable || column.is_nullable())
                    });
                    format!(
                        "the table {} was changed outside Tidemark: its column `{name}` is {}, and the store writes \
                         {right}. Nothing is stored until it is put back: ALTER TABLE {} MODIFY COLUMN {} {right}. \
                         If the change cut stored values, {} stores again those that Kafka still has",
                        self.table_name(),
                        column.ty,
                        target(self.table, &self.storage.name),
                        identifier(&name),
                        self.reset_command(),
                    )
                }
            });
        }
        Ok(())
    }

    /// Each field whose values are in a column of another name, with that column.
    fn moved(&self) -> Vec<(&'a Field, &'a Column)> {
        let recorded = |name: &str| self.storage.metadata.origins.get(name).cloned();
        let mut left: Vec<_> = (self.storage.columns.iter())
            .filter(|column| recorded(&column.name) != origin(self.table, &column.name))
            .collect();
        let mut moved = Vec::new();
        for field in self.table.stream.schema.iter() {
            let wanted = origin(self.table, &field.name);
            let holds = |column: &&Column| {
                recorded(&column.name) == wanted && column.plain_type() == column_type(field.ty)
            };
            // A column of that name with no recorded origin is one that the table's owner has prepared.
            let is_placed = self.storage.column(&field.name).is_some()
                && recorded(&field.name).is_none_or(|found| Some(found) == wanted);
            if let Some(index) = left.iter().position(holds).filter(|_| !is_placed) {
                moved.push((field, left.remove(index)));
            }
        }
        moved
    }

    /// Refuses a new name that `RENAME COLUMN` cannot give, since stored values would be lost to the view or be
    /// read as those of another column.
    pub fn check_renames(&self) -> Result<(), String> {
        for (field, column) in self.moved() {
            let [old, new] =
                [&column.name, &field.name].map(|name| name.split_once('.').map(|(start, _)| start));
            let why = if self.storage.column(&field.name).is_some() {
                "the table has another column of that name"
            } else if old != new {
                "ClickHouse cannot change what comes before a dot in a name"
            } else {
                continue;
            };
            return Err(format!(
                "the pipeline file now calls `{}` what {} holds as `{}`, and {why}. Choose another name, or store \
                 every row again with {}, which needs --discard-history if Kafka no longer has them all",
                field.name,
                self.table_name(),
                column.name,
                self.reset_command(),
            ));
        }
        Ok(())
    }

    /// Refuses a dropped and an added column of one type, if the metadata has no origin to tell whether that is a
    /// rename. If it is one, the view would lose every stored value.
    pub fn check_unproven_renames(&self) -> Result<(), String> {
        let renamed = self.renames();
        for field in self.missing().filter(|field| renamed.iter().all(|(other, _)| other != field)) {
            let is_candidate = |column: &&Column| {
                !self.storage.metadata.origins.contains_key(&column.name)
                    && column.plain_type() == column_type(field.ty)
            };
            if let Some(column) = self.retired().find(is_candidate) {
                let (old, new) = (identifier(&column.name), identifier(&field.name));
                return Err(format!(
                    "the pipeline file drops {old} from {} and adds {new} of the same type, and the table does not \
                     record whether that is a rename. If it is, run ALTER TABLE {} RENAME COLUMN {old} TO {new}. \
                     If not, start once with a file that has both columns",
                    self.table_name(),
                    target(self.table, &self.storage.name),
                ));
            }
        }
        Ok(())
    }

    fn renames(&self) -> Vec<(&'a Field, &'a Column)> {
        self.moved().into_iter().filter(|(field, _)| self.storage.column(&field.name).is_none()).collect()
    }

    pub fn rename(&self) -> Option<MigrationStep> {
        let changes = self.renames().into_iter().map(|(field, column)| {
            format!("RENAME COLUMN {} TO {}", identifier(&column.name), identifier(&field.name))
        });
        self.step("rename a column", changes)
    }

    /// Brings the metadata in the table's comment up to date. This needs an `ALTER` of its own: a cluster runs a
    /// lone change of comment on every replica, but a mixed `ALTER` on one, and replicas do not share comments.
    pub fn update_metadata(&self) -> Option<MigrationStep> {
        let recorded = &self.storage.metadata.origins;
        let origins = self.storage.columns.iter().filter_map(|Column { name, .. }| {
            Some((name.clone(), origin(self.table, name).or_else(|| recorded.get(name).cloned())?))
        });
        let metadata = Metadata { origins: origins.collect(), ..Metadata::of_storage(self.table) };
        let redefined =
            metadata.origins.iter().find(|(name, new)| recorded.get(*name).is_some_and(|old| old != *new));
        let warning = redefined.filter(|_| self.storage.has_rows).map(|(name, _)| {
            format!(
                "the pipeline file now fills `{name}` in another way. Stored rows keep their value until they \
                 are written again, as by {}",
                self.reset_command()
            )
        });
        let change = (metadata != self.storage.metadata).then(|| format!("MODIFY {}", metadata.clause()));
        Some(
            self.step("record the columns in the comment", change.into_iter())?
                .optional()
                .with_warning(warning),
        )
    }

    /// Adds the missing columns. They allow null, so that the rows stored before have null there and not 0.
    pub fn add(&self) -> Option<MigrationStep> {
        let renamed = self.renames();
        let missing = || self.missing().filter(|field| renamed.iter().all(|(other, _)| other != field));
        let changes = missing().map(|field| {
            format!(
                "ADD COLUMN IF NOT EXISTS {} {}",
                identifier(&field.name),
                stored_type(self.table, field, true)
            )
        });
        let stored_at = self.storage.column(Table::STORED_AT).is_none().then(|| {
            format!(
                "ADD COLUMN IF NOT EXISTS {} {}",
                identifier(Table::STORED_AT),
                column_type(DataType::Timestamp)
            )
        });
        let dropped = missing().find(|field| self.catalog.shown_type(self.table, &field.name).is_some());
        let warning = dropped.map(|field| {
            format!(
                "the column `{}` was dropped outside Tidemark, and is added again with null in the stored rows. \
                 `tidemark reset FILE {}` stores again those that Kafka still has",
                field.name, self.table.job
            )
        });
        Some(self.step("add a column", changes.chain(stored_at))?.with_warning(warning))
    }

    pub fn allow_null(&self) -> Option<MigrationStep> {
        let changes = self.present().filter(|(field, column)| field.nullable && !column.is_nullable());
        let modify = |(field, _): (&Field, _)| {
            format!("MODIFY COLUMN {} {}", identifier(&field.name), stored_type(self.table, field, true))
        };
        self.step("allow null in a column", changes.map(modify))
    }

    /// Allows null in the columns that the file no longer has, so that new rows have null there and not 0. A column
    /// to which the owner gave a default stays as it is.
    pub fn retire(&self) -> Option<MigrationStep> {
        let changes = self.retired().filter(|column| !column.is_nullable() && column.default_kind.is_empty());
        let modify = |column: &Column| {
            format!("MODIFY COLUMN {} Nullable({})", identifier(&column.name), column.plain_type())
        };
        Some(self.step("allow null in a column that the file no longer has", changes.map(modify))?.optional())
    }

    /// Gives a `Distributed` table the columns that Tidemark writes, or has written.
    pub fn update_distributed(&self, distributed: &Object) -> Option<MigrationStep> {
        let written = self.present().map(|(_, column)| column).chain(self.retired());
        let changes = written.filter_map(|Column { name, ty, .. }| match distributed.column_type(name) {
            None => Some(format!("ADD COLUMN IF NOT EXISTS {} {ty}", identifier(name))),
            Some(found) => (found != ty).then(|| format!("MODIFY COLUMN {} {ty}", identifier(name))),
        });
        let renamed = distributed.columns.iter().filter(|column| {
            self.storage.column(&column.name).is_none() && self.catalog.was_written(self.table, &column.name)
        });
        let drops = renamed.map(|column| format!("DROP COLUMN IF EXISTS {}", identifier(&column.name)));
        let statement = alter(self.table, &distributed.name, &changes.chain(drops).collect::<Vec<_>>())?;
        Some(MigrationStep::new("give the Distributed table its shards' columns", statement))
    }
}
