//! Why a query has no answer.

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum QueryError {
    /// MongoDB refuses it too.
    #[error("{0}")]
    Invalid(String),
    /// MongoDB would answer. Holds the operator.
    #[error("the embedded store does not support `{0}`; MongoDB has it")]
    Unsupported(String),
}

pub(super) type Result<T, E = QueryError> = std::result::Result<T, E>;

/// Formats a [`QueryError::Invalid`].
macro_rules! invalid {
    ($($message:tt)*) => { $crate::query::QueryError::Invalid(format!($($message)*)) };
}

/// Returns a [`QueryError::Invalid`] unless the condition holds.
macro_rules! require {
    ($holds:expr, $($message:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err($crate::query::error::invalid!($($message)*));
        }
    };
}

pub(super) use {invalid, require};

impl From<QueryError> for crate::Error {
    fn from(error: QueryError) -> Self {
        match error {
            QueryError::Invalid(_) => Self::Usage(error.to_string()),
            QueryError::Unsupported(_) => Self::Unsupported(error.to_string()),
        }
    }
}
