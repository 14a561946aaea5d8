//! Uploading an object in parts. The bucket's home has all the state, so any of the owner's clients
//! can carry an upload on.

use std::collections::BTreeSet;
use std::time::SystemTime;

use bytes::Bytes;
use datacube_overlay::Signed;
use datacube_protocol::catalog::{Answer, MAX_PAGE_ENTRIES, Operation, Query};
use datacube_protocol::records::{
    BucketName, Class, Layout, MAX_PARTS, MultipartUpload, ObjectId, ObjectName, Release, Sizing,
    Slot, time_of,
};
use datacube_protocol::{Error, Refusal};
use futures_util::{StreamExt, stream};
use tokio::io::AsyncRead;
use tracing::Instrument;

use super::choice::{Choice, Method};
use super::guard::UploadGuard;
use super::list::{Entry, require_key_length};
use super::segment::Upload;
use super::span::span;
use super::staged::{Staged, Target};
use super::writer::Writer;
use crate::client::Client;
use crate::encryption::{Attributes, Description, ObjectKey};
use crate::options::{BucketSettings, PutOptions, SEGMENT_BYTES};

const RELEASES_AT_ONCE: usize = 32;

/// An upload in parts. It stays open, and its parts take space, until it is completed or aborted.
/// After that, whatever is done with it fails with [`Refusal::NoLease`].
#[derive(Debug, Clone)]
pub struct Multipart {
    multipart: MultipartUpload,
    attributes: Attributes,
}

impl Multipart {
    /// The name that it will be bound to.
    pub fn name(&self) -> &ObjectName {
        &self.multipart.name
    }

    /// 32 hex digits, which become the object's [version](crate::Object::version).
    pub fn id(&self) -> String {
        self.multipart.object.to_string()
    }

    /// When it was begun, by the clock of the client that did so.
    pub fn started(&self) -> SystemTime {
        time_of(self.multipart.started_millis)
    }

    /// How it is kept.
    pub fn class(&self) -> Class {
        self.multipart.class
    }

    /// Those that it was begun with.
    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }
}

/// The latest part to be committed under one number.
#[derive(Debug, Clone)]
pub struct Part {
    number: u32,
    entry: Entry,
    whole: ObjectId,
    tag: u64,
    layout: Layout,
}

impl Part {
    /// Its number.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// Its size, MD5, time and attributes.
    pub fn entry(&self) -> &Entry {
        &self.entry
    }
}

impl Client {
    /// Begins an upload in parts, which is to be kept as `options` say.
    pub async fn begin_multipart(
        &self,
        name: &ObjectName,
        options: &PutOptions,
    ) -> Result<Multipart, Error> {
        options.check()?;
        // An upload is long, so it does not go by what is remembered of its bucket.
        self.forget_bucket(name.bucket());
        let settings = self.settings_for(name.bucket(), options).await?;
        let Choice { class, method, .. } = self.choose(&settings, options).await?;
        let mut copies = settings.copies;
        let mut shards = settings.shards();
        // Every part is to be kept as `auto` has now chosen.
        if let (Class::Auto, Method::Fixed(recipe)) = (settings.class, method) {
            match Sizing::of(class) {
                Sizing::Copies => copies = recipe.kind.copies() as u8,
                Sizing::Stretch | Sizing::StretchWithMargin => shards = recipe.shards,
                Sizing::CodeForTarget | Sizing::UploadPlan | Sizing::CheapestClass => {}
            }
        }
        // The time comes first, so that the uploads of one key are listed as they were begun.
        let started_millis = self.now_millis();
        let mut id = self.runtime().environment.random::<16>();
        id[..6].copy_from_slice(&started_millis.to_be_bytes()[2..]);
        let object = ObjectId(id);
        let attributes = options.attributes.clone();
        let description = Description { md5: None, attributes: attributes.clone() }
            .seal(&ObjectKey::new(&self.0.owner, &object), self.runtime().environment.random())?;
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
        Ok(Multipart { multipart, attributes })
    }

    /// Finds an open upload by its name and its [id](Multipart::id).
    pub async fn multipart(&self, name: &ObjectName, id: &str) -> Result<Multipart, Error> {
        let object = ObjectId::parse(id).unwrap_or(ObjectId([0; 16]));
        let (multipart, ..) = self.slots(name, object, 0, 0).await?;
        Ok(multipart)
    }

    /// The open uploads whose keys start with `prefix`, by key and then by id, from just `after` a name
    /// and an id. There may be more until this returns none.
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

    /// Stores all of `source`, to be committed as the part of `upload` with this `number`, from 1 to
    /// [`MAX_PARTS`].
    pub async fn stage_part(
        &self,
        upload: &Multipart,
        number: u32,
        source: impl AsyncRead + Unpin,
    ) -> Result<Staged, Error> {
        if !(1..=MAX_PARTS).contains(&number) {
            return Err(Error::Invalid(format!("a part's number is from 1 to {MAX_PARTS}")));
        }
        let (mut writer, hold, tag) = self.part_writer(upload).await?;
        let md5 = Some(
            writer
                .write(source, Vec::new(), SEGMENT_BYTES)
                .instrument(span("put", upload.name()))
                .await?,
        );
        self.staged(
            upload,
            Target::Part { number, tag },
            (writer, hold),
            Description { md5, attributes: Attributes::new() },
        )
        .await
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

    /// Lays `parts` end to end, without moving their bytes. Committing that completes `upload`, and gives
    /// up its other parts.
    pub async fn stage_whole(&self, upload: &Multipart, parts: &[Part]) -> Result<Staged, Error> {
        let MultipartUpload { name, object, class, .. } = &upload.multipart;
        if parts.iter().any(|part| part.whole != *object) {
            return Err(Error::Invalid("one of the parts is of another upload".into()));
        }
        let slots = self.all_slots(upload, 0, usize::MAX).await?.into_iter();
        let mut unused = BTreeSet::from_iter(
            slots.flat_map(|slot| [slot.replaced, vec![slot.current.unverified().tag]].concat()),
        );
        // No one signs the list of those that were replaced, so it could name anything.
        let (mut writer, hold, tag) = self.part_writer(upload).await?;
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
            (writer, hold),
            Description { md5: None, attributes: upload.attributes.clone() },
        )
        .await
    }

    /// Gives `upload` up, and its space comes back.
    pub async fn abort_multipart(&self, upload: &Multipart) -> Result<(), Error> {
        let MultipartUpload { name, object, class, .. } = &upload.multipart;
        self.release(Release { is_abort: true, ..Release::of(name, *object) }).await?;
        self.clear_cloud(name.bucket(), *object, *class).await;
        Ok(())
    }

    /// Any that this fails for stay until the object is deleted.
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
            self.choose(&settings, &PutOptions::default()).await?;
        let part = u64::from_le_bytes(self.runtime().environment.random()).max(1);
        let key = ObjectKey::new(&self.0.owner, &object);
        let upload = Upload {
            client: self.clone(),
            bucket: name.bucket().clone(),
            object,
            part,
            key,
            method,
        };
        Ok((Writer::new(upload, shortfalls), UploadGuard::part(self, name, object, part), part))
    }

    async fn staged(
        &self,
        upload: &Multipart,
        target: Target,
        (writer, hold): (Writer, UploadGuard),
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
            description,
            hold: Some(hold),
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

    /// The upload, a page of its slots, and whether there are more.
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
        let Description { attributes, .. } = Description::open(
            &ObjectKey::new(&self.0.owner, &multipart.object),
            &multipart.description,
        )?;
        Ok(Multipart { multipart, attributes })
    }

    /// Aborts every upload in parts in `bucket`.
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
