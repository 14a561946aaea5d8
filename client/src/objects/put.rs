//! Storing an object: cut it into segments, store a few at a time, and then bind its name.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use datacube_overlay::Id;
use datacube_protocol::records::{Class, INLINE_BYTES, Layout, ObjectId, ObjectName, Profile};
use datacube_protocol::{Error, Level};
use futures_util::future::try_join;
use md5::{Digest, Md5};
use tokio::io::AsyncRead;
use tokio::time::Instant;
use tracing::Instrument;

use super::guard::UploadGuard;
use super::segment::Upload;
use super::span::span;
use super::staged::{Staged, Target};
use super::stored::Stored;
use super::writer::{Writer, Written, fill};
use crate::client::Client;
use crate::encryption::{DataKey, Description, INLINE_SALT, ObjectKey};
use crate::options::PutOptions;

/// A name that was read longer ago than this is read again before it is bound. Otherwise a long write could
/// count as having come before others that ended long before it did.
const FRESH: Duration = Duration::from_secs(1);

impl Client {
    /// Stores all of `source` under `name`, replacing any existing object. By default, creates the
    /// bucket if it does not exist. Readers see either the old object or the whole new one.
    pub async fn put(
        &self,
        name: &ObjectName,
        source: impl AsyncRead + Unpin,
        options: &PutOptions,
    ) -> Result<Stored, Error> {
        // Read the name meanwhile, which saves a small write a round trip.
        let reading = async { Ok((self.latest(name).await, Instant::now())) };
        let (staged, (latest, read)) = try_join(self.stage(name, source, options), reading).await?;
        let previous = match latest {
            Ok(latest) if read.elapsed() < FRESH => Some(latest),
            Err(error @ Error::Unavailable(_)) if read.elapsed() < FRESH => return Err(error),
            _ => None,
        };
        Staged { previous, ..staged }.commit().await
    }

    /// The first half of a [`put`](Self::put): stores all of `source`, but the object stays
    /// invisible until the result is [committed](Staged::commit).
    pub async fn stage(
        &self,
        name: &ObjectName,
        source: impl AsyncRead + Unpin,
        options: &PutOptions,
    ) -> Result<Staged, Error> {
        self.store_source(name, source, options).instrument(span("put", name)).await
    }

    /// Until the network is upgraded, the operator may go back to a release that cannot read such an object.
    pub(super) async fn require_customer_keys(&self, options: &PutOptions) -> Result<(), Error> {
        match options.customer_key {
            Some(_) => {
                Box::pin(self.require_level(Level::TWO, "encrypting under a customer key")).await
            }
            None => Ok(()),
        }
    }

    async fn store_source(
        &self,
        name: &ObjectName,
        mut source: impl AsyncRead + Unpin,
        options: &PutOptions,
    ) -> Result<Staged, Error> {
        options.check()?;
        self.require_customer_keys(options).await?;
        let settings = self.settings_for(name.bucket(), options).await?;
        let mut start = Vec::new();
        fill(&mut source, &mut start, INLINE_BYTES + 1).await?;

        let may_inline = Profile::of(settings.class).is_none_or(|it| it.inlines_small_objects);
        let is_inline = start.len() <= INLINE_BYTES && (may_inline || start.is_empty());
        let (object, written, body, class, reason, md5, guard, data_key);
        if is_inline {
            object = ObjectId(self.runtime().environment.random());
            data_key = DataKey::new(
                &ObjectKey::new(&self.0.owner, &object),
                options.customer_key.as_ref(),
            );
            let is_auto = settings.class == Class::Auto;
            (body, md5, guard) = (
                Bytes::from(data_key.get()?.seal(&INLINE_SALT, &start)),
                Md5::digest(&start).into(),
                None,
            );
            let layout = Layout::Inline { hash: Id::of(&body) };
            written = Written {
                layout,
                size: start.len() as u64,
                shortfalls: BTreeSet::new(),
                run: None,
            };
            class = if is_auto { Class::Hybrid } else { settings.class };
            reason = is_auto.then(|| "it is small enough to be kept with its name".into());
        } else {
            let choice = self.choose(name.bucket(), &settings, options).await?;
            (object, guard) = UploadGuard::begin(self, name, &choice.method)
                .await
                .map(|(id, guard)| (id, Some(guard)))?;
            let key = ObjectKey::new(&self.0.owner, &object);
            data_key = DataKey::new(&key, options.customer_key.as_ref());
            let client = self.clone();
            let bucket = name.bucket().clone();
            let (method, spoils_parity) = (choice.method, options.spoils_parity);
            let upload = Upload { client, bucket, object, part: 0, key, method, spoils_parity };
            let mut writer = Writer::new(upload, choice.shortfalls);
            md5 = writer.write(source, start, options.segment_bytes, data_key.get()?).await?;
            (written, body, class, reason) =
                (writer.finish().await?, Bytes::new(), choice.class, choice.reason);
        }
        Ok(Staged {
            client: self.clone(),
            name: name.clone(),
            object,
            target: Target::Name { makes_bucket: options.makes_bucket },
            written,
            body,
            class,
            reason,
            md5: Some(md5),
            description: Description {
                md5: Some(data_key.stored_md5(md5)),
                attributes: options.attributes.clone(),
            },
            data_key,
            lock: options.lock,
            guard,
            previous: None,
        })
    }
}
