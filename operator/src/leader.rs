//! Leader election on a Lease.
//!
//! The crates for this keep leading while they cannot reach the API server. Here a leader stops before its
//! lease can pass to another, and expiry is judged on each replica's own clock, so skew does not matter.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::PostParams;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::Operator;
use crate::problem::describe;

const LEASE_SECONDS: u16 = 15;
const RENEW_DEADLINE: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);

pub struct Election<'a> {
    operator: &'a Operator,
    leases: Api<Lease>,
    /// The lease as it was last seen, and since when it has looked like that.
    observed: (LeaseSpec, Instant),
}

impl<'a> Election<'a> {
    pub fn new(operator: &'a Operator) -> Self {
        let leases = Api::namespaced(operator.client.clone(), &operator.options.namespace);
        Self { operator, leases, observed: (LeaseSpec::default(), Instant::now()) }
    }

    /// Returns once this replica leads, with the time from which its lease counts.
    pub async fn acquire(&mut self) -> Instant {
        loop {
            let asked = Instant::now();
            match timeout(RENEW_DEADLINE / 2, self.claim()).await {
                Ok(Ok(true)) => return asked,
                Ok(Err(error)) => tracing::warn!(error = describe(&error), "cannot claim the lease"),
                Ok(Ok(false)) | Err(_) => {}
            }
            sleep(RETRY_INTERVAL).await;
        }
    }

    /// Renews the lease, and returns once this replica can no longer be sure that it leads.
    pub async fn hold(&mut self, mut renewed: Instant) {
        loop {
            let attempt = async {
                sleep(RETRY_INTERVAL).await;
                (Instant::now(), self.claim().await)
            };
            match timeout_at(renewed + RENEW_DEADLINE, attempt).await {
                Ok((asked, Ok(true))) => renewed = asked,
                Ok((_, Err(error))) => tracing::warn!(error = describe(&error), "cannot renew the lease"),
                Ok((_, Ok(false))) | Err(_) => return,
            }
        }
    }

    /// Lets another replica take over at once.
    pub async fn release(&self) -> kube::Result<()> {
        let name = &self.operator.options.name;
        let mut lease = self.leases.get(name).await?;
        if let Some(spec) = lease.spec.as_mut().filter(|spec| self.is_ours(spec)) {
            spec.holder_identity = None;
            self.leases.replace(name, &PostParams::default(), &lease).await?;
        }
        Ok(())
    }

    fn is_ours(&self, spec: &LeaseSpec) -> bool {
        spec.holder_identity.as_ref() == Some(&self.operator.options.instance)
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let options = &self.operator.options;
        let mut lease = self.leases.get_opt(&options.name).await?.unwrap_or_default();
        let spec = lease.spec.get_or_insert_default();
        if *spec != self.observed.0 {
            self.observed = (spec.clone(), Instant::now());
        }
        let now = MicroTime(Timestamp::now());
        if !self.is_ours(spec) {
            let held = spec.holder_identity.as_ref().is_some_and(|holder| !holder.is_empty());
            if held && self.observed.1.elapsed() < Duration::from_secs(LEASE_SECONDS.into()) {
                return Ok(false);
            }
            spec.holder_identity = Some(options.instance.clone());
            spec.acquire_time = Some(now.clone());
            spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
        }
        spec.renew_time = Some(now);
        spec.lease_duration_seconds = Some(LEASE_SECONDS.into());

        // Of two claims, the API server takes the first and refuses the second for its old resource version.
        let written = if lease.metadata.resource_version.is_some() {
            self.leases.replace(&options.name, &PostParams::default(), &lease).await
        } else {
            lease.metadata.name = Some(options.name.clone());
            lease.metadata.owner_references = self.operator.own_deployment().await?;
            self.leases.create(&PostParams::default(), &lease).await
        };
        match written {
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(false),
            other => other.map(|_| true),
        }
    }
}
