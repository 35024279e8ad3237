//! Signature checks that are too slow for the consensus shard, as jobs that a driver runs elsewhere.

use std::sync::Arc;

use super::context::Chain;
use super::{Action, LinkId};
use crate::chain::{
    Certificate, Certified, ChainId, Header, Signature, Subject, ValidatorIndex, Verifier, VoteKey,
};
use crate::topology::Plan;

pub(super) type Signed = (ValidatorIndex, Signature);

#[derive(Clone, Debug)]
pub struct Job {
    chain: ChainId,
    plan: Arc<Plan>,
    /// The peer that vouches for the signatures, and is to blame if one is invalid.
    voucher: Option<LinkId>,
    task: Task,
}

#[derive(Clone, Debug)]
pub(super) enum Task {
    /// Adds up votes that would make a quorum. Only if the sum fails are they looked at singly.
    Quorum { subject: Subject, checked: Vec<Signed>, unchecked: Vec<Signed> },
    /// Verifies the votes one by one, to find out which are valid.
    Each { subject: Subject, unchecked: Vec<Signed> },
    /// The same, only to learn whether their signers are alive.
    Attendance { subject: Subject, unchecked: Vec<Signed> },
    /// Checks a certificate, which may have come with the header that it commits.
    Certificate { certificate: Arc<Certificate>, header: Option<Arc<Header>> },
}

/// The result of a [`Job`].
#[derive(Clone, Debug)]
pub struct Verdict {
    pub(super) subject: Subject,
    pub(super) voucher: Option<LinkId>,
    pub(super) certified: Option<Certified>,
    pub(super) header: Option<Arc<Header>>,
    pub(super) valid: Vec<Signed>,
    pub(super) invalid: Vec<Signed>,
    pub(super) checks: u64,
    pub(super) for_attendance: bool,
}

impl Verdict {
    /// Whether every signature that the job was given is valid.
    pub(super) fn is_clean(&self) -> bool {
        self.invalid.is_empty() && (self.certified.is_some() || !self.valid.is_empty())
    }
}

impl Task {
    fn subject(&self) -> Subject {
        match self {
            Self::Quorum { subject, .. }
            | Self::Each { subject, .. }
            | Self::Attendance { subject, .. } => *subject,
            Self::Certificate { certificate, .. } => certificate.subject,
        }
    }
}

impl Job {
    /// Asks the driver to run `task` against the validators at its height.
    pub(super) fn action(chain: &Chain, voucher: Option<LinkId>, task: Task) -> Action {
        let plan = Arc::clone(&chain.epoch_at(task.subject().instance.height).plan);
        Action::Verify(Self { chain: chain.chain_id().clone(), plan, voucher, task })
    }

    pub fn run(self, verifier: &dyn Verifier) -> Verdict {
        let mut verdict = Verdict {
            subject: self.task.subject(),
            voucher: self.voucher,
            certified: None,
            header: None,
            valid: Vec::new(),
            invalid: Vec::new(),
            checks: 0,
            for_attendance: matches!(self.task, Task::Attendance { .. }),
        };
        match &self.task {
            Task::Quorum { checked, unchecked, .. } => {
                self.certify(&[&checked[..], unchecked].concat(), verifier, &mut verdict);
                if verdict.certified.is_none() {
                    self.verify_each(unchecked, verifier, &mut verdict);
                }
            }
            Task::Each { unchecked, .. } | Task::Attendance { unchecked, .. } => {
                self.verify_each(unchecked, verifier, &mut verdict)
            }
            Task::Certificate { certificate, header } => {
                self.check(Certificate::clone(certificate), verifier, &mut verdict);
                verdict.header.clone_from(header);
            }
        }
        verdict
    }

    fn check(&self, certificate: Certificate, verifier: &dyn Verifier, verdict: &mut Verdict) {
        verdict.checks += 1;
        verdict.certified = certificate.check(&self.chain, self.plan.validators(), verifier).ok();
    }

    fn certify(&self, votes: &[Signed], verifier: &dyn Verifier, verdict: &mut Verdict) {
        let signatures: Vec<Signature> = votes.iter().map(|(_, signature)| *signature).collect();
        if let Some(signature) = verifier.aggregate(&signatures) {
            let signers = votes.iter().map(|(signer, _)| *signer).collect();
            self.check(
                Certificate { subject: verdict.subject, signers, signature },
                verifier,
                verdict,
            );
        }
    }

    /// Halves the votes until each part passes or is a single bad vote.
    fn verify_each(&self, votes: &[Signed], verifier: &dyn Verifier, verdict: &mut Verdict) {
        let message = verdict.subject.signed_bytes(&self.chain);
        let mut parts = vec![votes];
        while let Some(part) = parts.pop().filter(|part| !part.is_empty()) {
            verdict.checks += 1;
            if self.with_keys(part).is_some_and(|signed| verifier.check_each(&signed, &message)) {
                verdict.valid.extend(part);
            } else if let [bad] = part {
                verdict.invalid.push(*bad);
            } else {
                parts.extend(<[_; 2]>::from(part.split_at(part.len() / 2)));
            }
        }
    }

    fn with_keys(&self, votes: &[Signed]) -> Option<Vec<(VoteKey, Signature)>> {
        let validators = self.plan.validators();
        votes
            .iter()
            .map(|(signer, signature)| Some((validators.get(*signer)?.vote_key, *signature)))
            .collect()
    }
}
