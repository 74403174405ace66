//! The relationships that the metadata declares.

use super::build::Builder;
use super::naming::valid;
use super::tables::description_of;
use super::{Join, Link, Name, Via};
use crate::model::catalog;
use crate::model::metadata::entries::{ForeignKeyOn, InsertionOrder, Relationship, Using};

impl<'a> Builder<'a> {
    pub(super) fn add_relationships(&mut self) {
        for (table, source) in self.sources.clone().into_iter().enumerate() {
            let objects = source.entry.object_relationships.iter().map(|entry| (entry, false));
            for (entry, is_list) in
                objects.chain(source.entry.array_relationships.iter().map(|it| (it, true)))
            {
                let added =
                    entry.parse().and_then(|declared| self.add_relationship(table, declared, is_list));
                let what = || format!("relationship {} of {}", entry.value()["name"], source.entry.table);
                self.problems.keep(added, what);
            }
        }
    }

    fn add_relationship(
        &mut self,
        table: usize,
        declared: Relationship,
        is_list: bool,
    ) -> Result<(), String> {
        let (target, join) = match &declared.using {
            Using::ManualConfiguration { remote_table, column_mapping, insertion_order } => {
                let target = self.model.find(remote_table)?;
                let (here, there) = (&self.model.tables[table], &self.model.tables[target]);
                let pair = |(own, other): (&String, &String)| Ok((here.column(own)?, there.column(other)?));
                let columns = column_mapping.iter().map(pair).collect::<Result<_, String>>()?;
                let target_first = !is_list && *insertion_order != Some(InsertionOrder::AfterParent);
                (target, Join { columns, target_first, along_key: false, certain: false })
            }
            Using::ForeignKeyConstraintOn(ForeignKeyOn::Of { table: Some(holder), columns }) => {
                let holder = self.model.find(holder)?;
                let (key, _) = self.foreign_key(holder, columns.as_slice(), Some(table))?;
                (holder, self.join_against(holder, key, table))
            }
            Using::ForeignKeyConstraintOn(_) if is_list => {
                return Err("it must name the table that holds the foreign key".into());
            }
            Using::ForeignKeyConstraintOn(ForeignKeyOn::Own(columns) | ForeignKeyOn::Of { columns, .. }) => {
                let (key, target) = self.foreign_key(table, columns.as_slice(), None)?;
                (target, self.join_along(table, key, target))
            }
        };
        let mut link = self.link(table, &declared.name, is_list, target, Via::Join(join))?;
        link.description = description_of(&declared.comment, &None);
        self.model.tables[table].links.push(link);
        Ok(())
    }

    /// The foreign key on exactly these columns, and the table that it leads to.
    fn foreign_key(
        &self,
        holder: usize,
        columns: &[String],
        target: Option<usize>,
    ) -> Result<(&catalog::Constraint, usize), String> {
        let table = &self.model.tables[holder];
        let wanted = columns.iter().map(|name| table.column(name)).collect::<Result<Vec<_>, _>>()?;
        let source = self.sources[holder].table;
        let on_columns = source.foreign_keys().chain(self.partition_keys(holder)).filter(|key| {
            let positions = source.positions(&key.columns);
            positions.len() == wanted.len() && positions.iter().all(|position| wanted.contains(position))
        });
        let mut served = on_columns.filter_map(|key| Some((key, *self.by_oid.get(&key.target)?)));
        served.find(|(_, found)| target.is_none_or(|target| target == *found)).ok_or_else(|| {
            let to =
                target.map_or("a served table".to_owned(), |it| self.sources[it].entry.table.to_string());
            format!("{} has no foreign key from ({}) to {to}", table.relation.name, columns.join(", "))
        })
    }

    /// The keys on a table's partitions that can stand for one of the table itself: the partitions agree on
    /// where the columns lead, and they lead to one row.
    pub(super) fn partition_keys(&self, holder: usize) -> Vec<&'a catalog::Constraint> {
        let table = self.sources[holder].table;
        let mut usable: Vec<&catalog::Constraint> = Vec::new();
        for key in &table.partition_keys {
            let is_known = table
                .foreign_keys()
                .chain(usable.iter().copied())
                .any(|it| (&it.columns, it.target) == (&key.columns, key.target));
            let is_disputed =
                table.partition_keys.iter().any(|it| it.columns == key.columns && it.target != key.target);
            let target = self.by_oid.get(&key.target).map(|at| self.sources[*at].table);
            if !is_known && !is_disputed && target.is_some_and(|it| it.is_unique_in(&key.target_columns)) {
                usable.push(key);
            }
        }
        usable
    }

    /// From the table that holds a foreign key to the table that it references.
    pub(super) fn join_along(&self, holder: usize, key: &catalog::Constraint, target: usize) -> Join {
        let own = self.sources[holder].table.positions(&key.columns);
        let certain = !key.on_partition
            && own.iter().all(|column| !self.model.tables[holder].columns[*column].nullable);
        let columns =
            own.into_iter().zip(self.sources[target].table.positions(&key.target_columns)).collect();
        Join { columns, target_first: true, along_key: !key.on_partition, certain }
    }

    /// From the table that a foreign key references to the table that holds it.
    pub(super) fn join_against(&self, holder: usize, key: &catalog::Constraint, target: usize) -> Join {
        let along = self.join_along(holder, key, target).columns;
        Join {
            columns: along.into_iter().map(|(own, other)| (other, own)).collect(),
            target_first: false,
            along_key: false,
            certain: false,
        }
    }

    /// A link for this table, if its names are free.
    pub(super) fn link(
        &self,
        table: usize,
        name: &str,
        is_list: bool,
        target: usize,
        via: Via,
    ) -> Result<Link, String> {
        let aggregate_field = is_list.then(|| Name::from(self.model.naming.join("", name, "aggregate")));
        std::iter::once(name)
            .chain(aggregate_field.as_deref())
            .try_for_each(|name| self.check_free(table, name))?;
        Ok(Link { field: name.into(), aggregate_field, target, via, description: None, replaced_by: None })
    }

    pub(super) fn check_free(&self, table: usize, name: &str) -> Result<(), String> {
        if self.model.tables[table].has_field(valid(name)?) {
            return Err(format!("the table already has a field called {name}"));
        }
        Ok(())
    }
}
