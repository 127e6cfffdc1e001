//! The error codes of the server that we act on, by the names that it gives them where it has any.

pub const BAD_VALUE: i32 = 2;
pub const FAILED_TO_PARSE: i32 = 9;
pub const TYPE_MISMATCH: i32 = 14;
pub const OVERFLOW: i32 = 15;
pub const INDEX_NOT_FOUND: i32 = 27;
/// An update's path runs through a value that is no container.
pub const PATH_NOT_VIABLE: i32 = 28;
pub const MAX_TIME_MS_EXPIRED: i32 = 50;
pub const CANNOT_CREATE_INDEX: i32 = 67;
pub const INDEX_OPTIONS_CONFLICT: i32 = 85;
pub const INDEX_KEY_SPECS_CONFLICT: i32 = 86;
pub const DOCUMENT_VALIDATION_FAILURE: i32 = 121;
/// An expression would build too large a value.
pub const EXCEEDED_MEMORY_LIMIT: i32 = 146;
pub const INVALID_PIPELINE_OPERATOR: i32 = 168;
pub const CANNOT_INDEX_PARALLEL_ARRAYS: i32 = 171;
pub const CONVERSION_FAILURE: i32 = 241;
pub const NO_SUCH_TRANSACTION: i32 = 251;
pub const TRANSACTION_EXCEEDED_LIFETIME_LIMIT: i32 = 290;
pub const API_STRICT_ERROR: i32 = 323;
pub const COLLECTION_UUID_MISMATCH: i32 = 361;
pub const TRANSACTION_TOO_LARGE_FOR_CACHE: i32 = 388;
pub const DUPLICATE_KEY: i32 = 11000;
/// A geo index cannot take the geometry.
pub const CANNOT_EXTRACT_GEO_KEYS: i32 = 16755;
/// A text index takes a field for the document's language, and it is no text or no language.
pub const LANGUAGE_IS_NOT_TEXT: i32 = 17261;
pub const LANGUAGE_IS_UNKNOWN: i32 = 17262;

/// The server stepped down, shut down or lost touch with its peers, or a router did with a shard or
/// a chunk. The command may have run.
pub const INTERRUPTIONS: [i32; 21] = [
    6,     // HostUnreachable
    7,     // HostNotFound
    82,    // NoProgressMade
    83,    // RemoteResultsUnavailable
    89,    // NetworkTimeout
    90,    // CallbackCanceled
    91,    // ShutdownInProgress
    133,   // FailedToSatisfyReadPreference
    134,   // ReadConcernMajorityNotAvailableYet
    175,   // QueryPlanKilled, as when a chunk moves in the middle of a write to many documents
    189,   // PrimarySteppedDown
    202,   // NetworkInterfaceExceededTimeLimit
    262,   // ExceededTimeLimit
    9001,  // SocketException
    10107, // NotWritablePrimary
    11600, // InterruptedAtShutdown
    11601, // Interrupted
    11602, // InterruptedDueToReplStateChange
    13388, // StaleConfig
    13435, // NotPrimaryNoSecondaryOk
    13436, // NotPrimaryOrSecondary
];

/// Faults of the server itself, which are numbered among the checks of a query.
const SERVER_FAULTS: [i32; 4] = [46841, 56846, 91331, 10045600];

/// Whether the code says that the user's filter, update or pipeline makes no sense.
pub fn blames_the_query(code: i32) -> bool {
    match code {
        BAD_VALUE | FAILED_TO_PARSE | TYPE_MISMATCH | INVALID_PIPELINE_OPERATOR => true,
        OVERFLOW | EXCEEDED_MEMORY_LIMIT | CONVERSION_FAILURE => true,
        // Most single checks of a query have no name, only a number of their own in these ranges.
        15_000..=99_999 | 1_000_000.. => !is_server_fault(code),
        _ => false,
    }
}

pub fn is_server_fault(code: i32) -> bool {
    SERVER_FAULTS.contains(&code)
}
