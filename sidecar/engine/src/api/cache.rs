//! Plans by all that shapes them. The cache belongs to one `Api`, and so to one version of the schema.

use std::sync::Arc;

use graphql_tx_config::Limits;
use quick_cache::sync::Cache;
use quick_cache::{Equivalent, Weighter};

use crate::base::{Error, Request};
use crate::plan::Plan;
use crate::schema::Schema;
use crate::sql::CompiledPlan;

const MAX_BYTES: u64 = 16 * 1024 * 1024;
/// The cache derives its number of shards from this, and each shard must have room for a whole plan.
const EXPECTED_DOCUMENTS: usize = 128;
/// How many shapes of variables one document keeps plans for. The oldest goes first.
const MAX_SHAPES: usize = 32;

/// The schema's number, the document, and the operation's name.
#[derive(PartialEq, Eq, Hash)]
struct Key<Text>(usize, Text, Option<Text>);

impl Equivalent<Key<String>> for Key<&str> {
    fn equivalent(&self, key: &Key<String>) -> bool {
        (self.0, self.1, self.2) == (key.0, key.1.as_str(), key.2.as_deref())
    }
}

type Plans = Arc<[Arc<CompiledPlan>]>;

#[derive(Clone)]
struct Bytes;

impl Weighter<Key<String>, Plans> for Bytes {
    fn weight(&self, key: &Key<String>, plans: &Plans) -> u64 {
        (512 + key.1.len() + plans.iter().map(|plan| plan.weight).sum::<usize>()) as u64
    }
}

pub(super) struct PlanCache(Cache<Key<String>, Plans, Bytes>);

impl PlanCache {
    pub fn new() -> Self {
        Self(Cache::with_weighter(EXPECTED_DOCUMENTS, MAX_BYTES, Bytes))
    }

    pub fn plan(
        &self,
        number: usize,
        schema: &Schema,
        request: &Request,
        limits: &Limits,
    ) -> Result<Arc<CompiledPlan>, Error> {
        let known = self.0.get(&Key(number, request.query.as_str(), request.operation_name.as_deref()));
        let known = known.as_deref().unwrap_or_default();
        if let Some(plan) = known.iter().find(|compiled| compiled.plan.fits(&request.variables)) {
            return Ok(plan.clone());
        }
        let plan = Arc::new(CompiledPlan::new(schema, Plan::new(schema, request, limits)?)?);
        let plans = std::iter::once(&plan).chain(known).take(MAX_SHAPES).cloned().collect();
        self.0.insert(Key(number, request.query.clone(), request.operation_name.clone()), plans);
        Ok(plan)
    }
}
