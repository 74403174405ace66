/// Something that is not served as the user wrote it.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub message: String,
    /// True if an entry does not fit the database. False for a notice, such as a feature that we do not run.
    pub inconsistent: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Problems(pub Vec<Problem>);

impl Problems {
    pub fn notice(&mut self, message: String) {
        self.0.push(Problem { message, inconsistent: false });
    }

    pub fn inconsistent(&mut self, message: String) {
        self.0.push(Problem { message, inconsistent: true });
    }

    pub fn left_out(&mut self, what: impl std::fmt::Display, reason: impl std::fmt::Display) {
        self.inconsistent(format!("{what} is left out: {reason}"));
    }

    /// Returns the entry if it is good, and otherwise reports it as left out.
    pub fn keep<T>(&mut self, entry: Result<T, String>, what: impl FnOnce() -> String) -> Option<T> {
        entry.map_err(|reason| self.left_out(what(), reason)).ok()
    }
}
