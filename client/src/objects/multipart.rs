//! Multipart uploads. The bucket's home cluster has all the state, so any of the owner's clients
//! can continue an upload.

use std::collections::BTreeSet;
use std::time::SystemTime;

use bytes::Bytes;
use data_encoding::HEXLOWER;
use datacube_overlay::{Signed, encoding};
use datacube_protocol::catalog::{Answer, MAX_PAGE_ENTRIES, Operation, Query};
use datacube_protocol::records::{
    BucketName, Class, Layout, Lock, MAX_PARTS, MultipartUpload, ObjectId, ObjectName, Release,
    Sizing, Slot, time_of,
};
use datacube_protocol::{Error, Refusal};
use futures_util::{StreamExt, stream};
use tokio::io::AsyncRead;
use tracing::Instrument;

use super::choice::{Choice, Method};
use super::entry::Entry;
use super::guard::UploadGuard;
use super::latest::no_locks;
use super::segment::Upload;
use super::span::span;
use super::staged::{Staged, Target};
use super::versions::require_key_length;
use super::writer::Writer;
use crate::client::Client;
use crate::encryption::{
    Attributes, CustomerKey, DataKey, Description, ObjectKey, has_customer_key,
};
use crate::options::{BucketSettings, PutOptions, SEGMENT_BYTES};

const RELEASES_AT_ONCE: usize = 32;
/// The attribute in which an open upload keeps the lock that its object will have, encoded and in hexadecimal.
const PENDING_LOCK: &str = "pending-lock";

/// A multipart upload. The upload stays open, and its parts use space, until it is completed or
/// aborted. After that, operations on it fail with [`Refusal::NoLease`].
#[derive(Debug, Clone)]
pub struct Multipart {
    multipart: MultipartUpload,
    attributes: Attributes,
    lock: Lock,
    data_key: DataKey,
}

impl Multipart {
    /// The name that the completed object will have.
    pub fn name(&self) -> &ObjectName {
        &self.multipart.name
    }

    /// The upload's id, as 32 hex digits. It becomes the completed object's
    /// [version](crate::Object::version).
    pub fn id(&self) -> String {
        self.multipart.object.to_string()
    }

    /// When the upload began, by the clock of the client that began it.
    pub fn started(&self) -> SystemTime {
        time_of(self.multipart.started_millis)
    }

    /// The storage class of the upload's parts.
    pub fn class(&self) -> Class {
        self.multipart.class
    }

    /// The attributes that the upload was begun with.
    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    /// Whether adding a part takes a [`CustomerKey`].
    pub fn has_customer_key(&self) -> bool {
        has_customer_key(&self.attributes)
    }
}

/// One part of a multipart upload: the latest that was committed with its number.
#[derive(Debug, Clone)]
pub struct Part {
    number: u32,
    entry: Entry,
    whole: ObjectId,
    tag: u64,
    layout: Layout,
}

impl Part {
    /// The part's number.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// The part's size, MD5, time of writing and attributes.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }
}

impl Client {
    /// Begins a multipart upload, whose parts will be stored as `options` say. The options
    /// `segment_bytes` and `replans` do not apply: parts always use the defaults.
    pub async fn begin_multipart(
        &self,
        name: &ObjectName,
        options: &PutOptions,
    ) -> Result<Multipart, Error> {
        options.check()?;
        self.require_customer_keys(options).await?;
        // A multipart upload keeps its settings for a long time, so fetch them instead of using the
        // cache.
        self.forget_bucket(name.bucket());
        let settings = self.settings_for(name.bucket(), options).await?;
        let Choice { class, method, .. } = self.choose(name.bucket(), &settings, options).await?;
        let mut copies = settings.copies;
        let mut shards = settings.shards();
        // Record what `auto` has chosen, so that every part is stored in the same way.
        if let (Class::Auto, Method::Fixed(recipe)) = (settings.class, method) {
            match Sizing::of(class) {
                Sizing::Copies => copies = recipe.kind.copies() as u8,
                Sizing::Stretch | Sizing::StretchWithMargin => shards = recipe.shards,
                Sizing::CodeForTarget
                | Sizing::UploadPlan
                | Sizing::CheapestClass
                | Sizing::Fleet => {}
            }
        }
        // The id starts with the time, so that the uploads to one object key are listed in the
        // order in which they began.
        let started_millis = self.now_millis();
        let object = ObjectId(self.runtime().environment.random()).begun_at(started_millis);
        let key = ObjectKey::new(&self.0.owner, &object);
        let data_key = DataKey::new(&key, options.customer_key.as_ref());
        let mut attributes = options.attributes.clone();
        data_key.mark(&mut attributes);
        let mut described = attributes.clone();
        if options.lock != Lock::default() {
            self.bucket_rules(name.bucket())
                .await?
                .allows_locks
                .then_some(())
                .ok_or_else(no_locks)?;
            described
                .insert(PENDING_LOCK.into(), HEXLOWER.encode(&encoding::encode(&options.lock)));
        }
        let description = Description { md5: None, attributes: described }
            .seal(&key, self.runtime().environment.random())?;
        let multipart = MultipartUpload {
            name: name.clone(),
            object,
            started_millis,
            class,
            copies,
            nines: settings.nines,
            shards,
            description,
        };
        self.0.session.submit(&Operation::Open(self.signed(multipart.clone()))).await?;
        Ok(Multipart { multipart, attributes, lock: options.lock, data_key })
    }

    /// Finds an open upload by its name and its [id](Multipart::id).
    pub async fn multipart(&self, name: &ObjectName, id: &str) -> Result<Multipart, Error> {
        let object = ObjectId::parse(id).unwrap_or(ObjectId([0; 16]));
        let (multipart, ..) = self.slots(name, object, 0, 0).await?;
        Ok(multipart)
    }

    /// Lets parts be added to `upload`, if it was begun with this customer `key`. Returns whether it was.
    #[must_use]
    pub fn unlock_multipart(&self, upload: &mut Multipart, key: &CustomerKey) -> bool {
        upload.data_key.unlock(&ObjectKey::new(&self.0.owner, &upload.multipart.object), key)
    }

    /// Lists one page of the open uploads whose keys start with `prefix`, in order of key and then
    /// of id. To get the next page, pass the last upload's name and id as `after`. An empty page
    /// ends the listing.
    pub async fn multiparts(
        &self,
        bucket: &BucketName,
        prefix: &str,
        after: Option<(&ObjectName, &str)>,
    ) -> Result<Vec<Multipart>, Error> {
        require_key_length(prefix)?;
        let after = after.map(|(name, id)| {
            (name.clone(), ObjectId::parse(id).unwrap_or(ObjectId([u8::MAX; 16])))
        });
        let query = Query::Multiparts {
            bucket: bucket.clone(),
            prefix: prefix.into(),
            after: after.clone(),
        };
        let Answer::Multiparts { records, .. } = self.read_catalog(query, false).await?.answer
        else {
            return Err(Error::Forged);
        };
        let uploads = records
            .iter()
            .map(|signed| self.multipart_of(signed))
            .collect::<Result<Vec<_>, _>>()?;
        let place = |name: &ObjectName, object: &ObjectId| {
            [name.key().as_bytes(), &[0], &object.0].concat()
        };
        let places = after
            .iter()
            .map(|(name, object)| place(name, object))
            .chain(uploads.iter().map(|it| place(it.name(), &it.multipart.object)));
        let is_sound = places.is_sorted_by(|one, next| one < next)
            && uploads.iter().all(|it| it.name().bucket() == bucket);
        is_sound.then_some(uploads).ok_or(Error::Forged)
    }

    /// Stores all of `source` as the part of `upload` with this `number`, from 1 to [`MAX_PARTS`].
    /// The part takes effect when the result is committed.
    pub async fn stage_part(
        &self,
        upload: &Multipart,
        number: u32,
        source: impl AsyncRead + Unpin,
    ) -> Result<Staged, Error> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(Error::Invalid(format!("a part's number is from 1 to {MAX_PARTS}")));
        }
        let key = upload.data_key.get()?;
        let (mut writer, guard, tag) = self.part_writer(upload).await?;
        let writing = writer.write(source, Vec::new(), SEGMENT_BYTES, key);
        let md5 = writing.instrument(span("put", upload.name())).await?;
        let description = Description {
            md5: Some(upload.data_key.stored_md5(md5)),
            attributes: Attributes::new(),
        };
        let staged =
            self.staged(upload, Target::Part { number, tag }, (writer, guard), description).await?;
        Ok(Staged { md5: Some(md5), ..staged })
    }

    /// The first `limit` parts of `upload` with numbers above `after`.
    pub async fn parts(
        &self,
        upload: &Multipart,
        after: u32,
        limit: usize,
    ) -> Result<Vec<Part>, Error> {
        let MultipartUpload { name, object, .. } = &upload.multipart;
        let part = |Slot { current, .. }: Slot| {
            let record = current.unverified();
            let entry = self.entry(name, &record.manifest)?;
            let layout = record.manifest.layout.clone();
            Ok(Part { number: record.number, entry, whole: *object, tag: record.tag, layout })
        };
        self.all_slots(upload, after, limit).await?.into_iter().map(part).collect()
    }

    /// Joins `parts` into one object, in the order given, without copying their data. Committing
    /// the result completes `upload` and releases its other parts.
    pub async fn stage_whole(&self, upload: &Multipart, parts: &[Part]) -> Result<Staged, Error> {
        let MultipartUpload { name, object, class, .. } = &upload.multipart;
        if parts.iter().any(|part| part.whole != *object) {
            return Err(Error::Invalid("one of the parts is of another upload".into()));
        }
        let slots = self.all_slots(upload, 0, usize::MAX).await?.into_iter();
        let mut unused = BTreeSet::from_iter(
            slots.flat_map(|slot| [slot.replaced, vec![slot.current.unverified().tag]].concat()),
        );
        // The list of replaced parts is not signed, so it could name any tag. The tags that are in
        // use are removed from `unused` below.
        let (mut writer, guard, tag) = self.part_writer(upload).await?;
        let token = self.token(name, *object);
        parts.iter().map(|part| part.tag).chain([0, tag]).for_each(|used| _ = unused.remove(&used));
        for part in parts {
            for extent in self.all_extents(&token, *class, &part.layout).await? {
                writer.append(extent).await?;
            }
        }
        self.staged(
            upload,
            Target::Whole { unused },
            (writer, guard),
            Description { md5: None, attributes: upload.attributes.clone() },
        )
        .await
    }

    /// Aborts `upload`. The space of its parts is reclaimed.
    pub async fn abort_multipart(&self, upload: &Multipart) -> Result<(), Error> {
        let MultipartUpload { name, object, class, .. } = &upload.multipart;
        self.release(Release { is_abort: true, ..Release::of(name, *object) }).await?;
        self.clear_cloud(name.bucket(), *object, *class).await;
        Ok(())
    }

    /// Releases the parts with these `tags`, stopping at the first failure. Parts that are not
    /// released stay until the object is deleted.
    pub(super) async fn release_parts(
        &self,
        name: &ObjectName,
        object: ObjectId,
        tags: BTreeSet<u64>,
    ) {
        let releases = stream::iter(tags)
            .map(|part| self.release(Release { part, ..Release::of(name, object) }));
        releases
            .buffer_unordered(RELEASES_AT_ONCE)
            .take_while(|outcome| std::future::ready(outcome.is_ok()))
            .count()
            .await;
    }

    async fn part_writer(&self, upload: &Multipart) -> Result<(Writer, UploadGuard, u64), Error> {
        let MultipartUpload { ref name, object, class, copies, nines, shards, .. } =
            upload.multipart;
        let settings =
            BucketSettings { class, copies, nines, stretch: BucketSettings::stretch_of(shards) };
        let Choice { method, shortfalls, .. } =
            self.choose(name.bucket(), &settings, &PutOptions::default()).await?;
        let part = u64::from_le_bytes(self.runtime().environment.random()).max(1);
        let key = ObjectKey::new(&self.0.owner, &object);
        let upload = Upload {
            client: self.clone(),
            bucket: name.bucket().clone(),
            object,
            part,
            key,
            method,
            spoils_parity: false,
        };
        Ok((Writer::new(upload, shortfalls), UploadGuard::part(self, name, object, part), part))
    }

    async fn staged(
        &self,
        upload: &Multipart,
        target: Target,
        (writer, guard): (Writer, UploadGuard),
        description: Description,
    ) -> Result<Staged, Error> {
        let MultipartUpload { name, object, class, .. } = upload.multipart.clone();
        let written = writer.finish().await?;
        Ok(Staged {
            client: self.clone(),
            name,
            object,
            target,
            written,
            body: Bytes::new(),
            class,
            reason: None,
            md5: None,
            description,
            data_key: upload.data_key.clone(),
            lock: upload.lock,
            guard: Some(guard),
            previous: None,
        })
    }

    async fn all_slots(
        &self,
        upload: &Multipart,
        mut after: u32,
        limit: usize,
    ) -> Result<Vec<Slot>, Error> {
        let mut all = Vec::new();
        let mut has_more = true;
        while has_more && all.len() < limit {
            let wanted = (limit - all.len()).min(MAX_PAGE_ENTRIES) as u32;
            let slots = &mut Vec::new();
            (_, *slots, has_more) =
                self.slots(upload.name(), upload.multipart.object, after, wanted).await?;
            has_more &= !slots.is_empty();
            after = slots.last().map_or(after, |slot| slot.current.unverified().number);
            all.append(slots);
        }
        Ok(all)
    }

    /// Returns the upload, a page of its slots, and whether more slots follow.
    async fn slots(
        &self,
        name: &ObjectName,
        object: ObjectId,
        mut after: u32,
        limit: u32,
    ) -> Result<(Multipart, Vec<Slot>, bool), Error> {
        let query = Query::Parts { name: name.clone(), object, after, limit };
        let (Answer::Parts { multipart, slots, more }, _) =
            self.0.session.ask(&self.owner(), query, false).await?
        else {
            return Err(Error::Forged);
        };
        for slot in &slots {
            let part = self.signed_by(&self.owner(), &slot.current)?;
            if part.manifest.id != object
                || std::mem::replace(&mut after, part.number) >= part.number
            {
                return Err(Error::Forged);
            }
        }
        match self.multipart_of(&multipart)? {
            upload if upload.name() == name && upload.multipart.object == object => {
                Ok((upload, slots, more))
            }
            _ => Err(Error::Forged),
        }
    }

    fn multipart_of(&self, signed: &Signed<MultipartUpload>) -> Result<Multipart, Error> {
        let multipart = self.signed_by(&self.owner(), signed)?.clone();
        let key = ObjectKey::new(&self.0.owner, &multipart.object);
        let Description { mut attributes, .. } = Description::open(&key, &multipart.description)?;
        let data_key = DataKey::of(&key, &attributes);
        let lock = attributes.remove(PENDING_LOCK);
        let lock = lock.and_then(|it| encoding::decode(&HEXLOWER.decode(it.as_bytes()).ok()?).ok());
        Ok(Multipart { multipart, attributes, lock: lock.unwrap_or_default(), data_key })
    }

    /// Aborts every multipart upload in `bucket`.
    pub(crate) async fn abort_multiparts(&self, bucket: &BucketName) -> Result<(), Error> {
        let mut last: Option<(ObjectName, String)> = None;
        loop {
            let uploads = self
                .multiparts(bucket, "", last.as_ref().map(|(name, id)| (name, &id[..])))
                .await?;
            for upload in &uploads {
                match self.abort_multipart(upload).await {
                    Err(Error::Refused(Refusal::NoLease)) => {}
                    outcome => outcome?,
                }
            }
            let Some(upload) = uploads.last() else { return Ok(()) };
            last = Some((upload.name().clone(), upload.id()));
        }
    }
}
