//! S3's kinds of encryption. Everything is encrypted under the owner's key, which is what S3 calls SSE-S3. With SSE-C,
//! the data's key also depends on one that comes with each request.

use data_encoding::BASE64;
use datacube_client::{CustomerKey, Multipart, Object};
use md5::{Digest, Md5};
use s3s::S3ErrorCode as Code;

use crate::access::gate::denied;
use crate::call::Call;
use crate::failure::{Failure, Result, fail, invalid_argument, require};

pub(crate) const HEADER: &str = "x-amz-server-side-encryption";
pub(crate) const CIPHER: &str = "AES256";
/// How the names of the three headers of a customer key start, for the request's object and for the source of a copy.
pub(crate) const OWN: &str = "x-amz-server-side-encryption-customer-";
pub(crate) const SOURCE: &str = "x-amz-copy-source-server-side-encryption-customer-";

pub(crate) fn no_kms() -> Failure {
    let message = "there is no KMS here; every object is encrypted under its owner's key, so ask for AES256, or give a customer key";
    fail(Code::NotImplemented, message)
}

/// Checks the value of [`HEADER`], or of a bucket's default.
pub(crate) fn check_algorithm(argument: &str, name: &str) -> Result<()> {
    match name {
        "" | CIPHER => Ok(()),
        _ if name.starts_with("aws:") => Err(no_kms().with("Header", HEADER)),
        _ => Err(invalid_argument(argument, name, "the only encryption method is AES256")),
    }
}

/// The key in the headers whose names start with `prefix`.
pub(crate) fn customer_key(call: &Call, prefix: &str) -> Result<Option<CustomerKey>> {
    let header = |name| call.header(&format!("{prefix}{name}")).filter(|it| !it.is_empty());
    // The key itself is never repeated in an error.
    let invalid = |message| invalid_argument(HEADER, "", message);
    let (algorithm, key, md5) = match ["algorithm", "key", "key-md5"].map(header) {
        [None, None, None] => return Ok(None),
        [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
        _ => {
            return Err(invalid(
                "a customer key takes three headers: its algorithm, the key and the key's MD5",
            ));
        }
    };
    if !call.peer.is_private {
        return Err(invalid("a customer key must be sent over HTTPS"));
    }
    if algorithm != CIPHER {
        return Err(fail(
            Code::InvalidEncryptionAlgorithmError,
            "a customer key's algorithm is AES256",
        )
        .with("ArgumentName", HEADER)
        .with("ArgumentValue", algorithm));
    }
    let key = BASE64.decode(key.as_bytes()).ok().and_then(|it| <[u8; 32]>::try_from(it).ok());
    let key = key.ok_or_else(|| invalid("a customer key is 32 bytes, in base64"))?;
    if BASE64.encode(&Md5::digest(key)) != md5 {
        return Err(invalid("the MD5 that was given is not that of the customer key"));
    }
    Ok(Some(CustomerKey::new(key)))
}

/// The key that a new object is to be stored under.
pub(crate) fn for_write(call: &Call) -> Result<Option<CustomerKey>> {
    let Some(key) = customer_key(call, OWN)? else { return Ok(None) };
    if let Some(other) = call.header(HEADER).filter(|it| !it.is_empty()) {
        return Err(invalid_argument(
            HEADER,
            other,
            "a request has a customer key or this header, and not both",
        ));
    }
    if call.config().blocks_customer_keys {
        Err(denied("the bucket has blocked uploads with customer keys"))
    } else {
        Ok(Some(key))
    }
}

/// Fails unless the headers that start with `prefix` have just the key that `object` needs.
pub(crate) fn unlock(call: &Call, prefix: &str, object: &mut Object) -> Result<()> {
    match (object.entry().has_customer_key(), customer_key(call, prefix)?) {
        (false, None) => Ok(()),
        (true, Some(key)) => require(
            object.unlock(&key),
            Code::AccessDenied,
            "that is not the customer key that the object was stored under",
        ),
        (true, None) => Err(fail(
            Code::InvalidRequest,
            "the object was stored under a customer key, which must be given to read it",
        )),
        (false, Some(_)) => {
            Err(fail(Code::InvalidRequest, "the object was not stored under a customer key"))
        }
    }
}

/// Unless the key `is_needed`, a request may leave it out.
pub(crate) fn unlock_upload(call: &Call, upload: &mut Multipart, is_needed: bool) -> Result<()> {
    let is_as_begun = match customer_key(call, OWN)? {
        Some(key) => call.client.unlock_multipart(upload, &key),
        None => !(is_needed && upload.has_customer_key()),
    };
    require(
        is_as_begun,
        Code::InvalidRequest,
        "the request must have the customer key that the upload was begun with, if it had one, and no other",
    )
}

/// Says how the request's object is encrypted. Any key in its headers has been checked.
pub(crate) fn announce(call: &Call, has_customer_key: bool) {
    if !has_customer_key {
        return call.reply_with(HEADER, CIPHER);
    }
    call.reply_with(&format!("{OWN}algorithm"), CIPHER);
    let md5 = format!("{OWN}key-md5");
    call.header(&md5).inspect(|value| call.reply_with(&md5, value));
}
