//! `bucket` and `convert`, and what a write says about its class.

use std::cell::RefCell;
use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use datacube_gateway::Access;
use datacube_node::{
    BucketName, BucketSettings, Class, Client, Error, HomeDir, PutOptions, Refusal, Shortfall,
    Stored, Versioning,
};
use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::many::{Tally, entries};
use super::names::or_suggest_recursion;
use super::{found_if_needed, public, rules};
use crate::args::{Convert, Keeping, RuleArgs};
use crate::connect::connected;
use crate::output::{self, Output, Usage, count, printable, size};

/// The classes that use each setting.
const COPIES: &[Class] = &[Class::Replicated];
const NINES: &[Class] = &[Class::Archive, Class::Private, Class::Auto];
const STRETCH: &[Class] = &[Class::Hybrid, Class::Lean];

impl Keeping {
    /// Asking for copies can mean nothing but `replicated`.
    fn implied_class(&self) -> Option<Class> {
        self.class.or(self.copies.map(|_| Class::Replicated))
    }

    pub(crate) fn options(&self) -> Result<PutOptions> {
        let is_for = |classes: &[Class]| self.class.is_none_or(|class| classes.contains(&class));
        ensure!(
            self.copies.is_none() || is_for(COPIES),
            Usage("--copies is for --class replicated".into())
        );
        ensure!(
            self.nines.is_none() || is_for(NINES),
            Usage("--nines is for --class archive, private or auto".into())
        );
        let mut options = PutOptions::default();
        (options.class, options.copies, options.nines) =
            (self.implied_class(), self.copies, self.nines);
        Ok(options)
    }
}

/// Warns of each option of a write to `bucket` that will have no effect. The write itself reports a
/// bucket that cannot be looked up.
pub(crate) async fn warn_of_unused(
    client: &Client,
    bucket: &BucketName,
    options: &PutOptions,
    stretch: Option<f64>,
) {
    if options.nines.is_none() && stretch.is_none() {
        return;
    }
    let existing = match client.bucket(bucket).await {
        Ok(bucket) => Some(bucket.settings),
        Err(Error::Refused(Refusal::NoSuchBucket)) => None,
        Err(_) => return,
    };
    let class = match options.class.or(existing.map(|it| it.class)) {
        Some(class) => class,
        None => client.new_bucket_settings(bucket).await.class,
    };
    warn_unless_used(class, None, options.nines, stretch);
    if let (Some(asked), Some(settings)) = (stretch, existing)
        && STRETCH.contains(&class)
        && !settings.has_stretch(asked)
    {
        output::warn(format!(
            "--stretch has no effect, since {bucket} exists and has a stretch of {}; `datacube bucket {bucket} --stretch {asked}` changes that",
            settings.stretch
        ));
    }
}

/// Warns of each setting that is given and that `class` does not use. Returns whether it uses any.
fn warn_unless_used(
    class: Class,
    copies: Option<u8>,
    nines: Option<u8>,
    stretch: Option<f64>,
) -> bool {
    let settings = [
        ("--copies", copies.is_some(), COPIES),
        ("--nines", nines.is_some(), NINES),
        ("--stretch", stretch.is_some(), STRETCH),
    ];
    let given = settings.into_iter().filter(|(_, is_given, _)| *is_given);
    let (used, unused): (Vec<_>, Vec<_>) = given.partition(|(.., it)| it.contains(&class));
    for (option, _, classes) in unused {
        let classes = Vec::from_iter(classes.iter().map(Class::to_string)).join(" or ");
        output::warn(format!(
            "{option} has no effect on {class} objects; it is for --class {classes}"
        ));
    }
    !used.is_empty()
}

/// What one or more writes have had to say.
#[derive(Default)]
pub(crate) struct Remarks {
    choices: BTreeSet<String>,
    shortfalls: BTreeSet<Shortfall>,
}

impl Remarks {
    pub(crate) fn add(&mut self, stored: &Stored) {
        self.choices.extend(
            stored.reason.iter().map(|reason| format!("auto chose {}: {reason}", stored.class)),
        );
        self.shortfalls.extend(&stored.shortfalls);
    }

    /// Says why each class was chosen and what the writes do not survive, and adds that to `document`.
    pub(crate) fn tell(&self, client: &Client, mut document: Value) -> Value {
        crate::status::note_if_small(&client.network());
        self.choices.iter().for_each(output::note);
        let name = |shortfall: &Shortfall| {
            let (name, next_step) = match shortfall {
                Shortfall::Nodes { .. } => (
                    "nodes",
                    "`datacube invite` adds nodes; objects then spread by themselves, except archive ones, which need `datacube convert`",
                ),
                Shortfall::Target => {
                    ("target", "`datacube plan redundancy --live` shows what they can give")
                }
                Shortfall::Copies => ("copies", "`datacube status` shows which node to see to"),
                Shortfall::Clusters => ("clusters", "it is spread out when that cluster is back"),
                Shortfall::Sites => ("sites", "it is spread out when another site can take it"),
                Shortfall::Crowded => ("crowded", "it is spread out when other nodes can take it"),
                Shortfall::Holders => ("holders", "`datacube repair` tries them again"),
                Shortfall::Registration => {
                    ("registration", "the others will catch up when they can")
                }
                _ => ("shards", "the others will catch up when they can"),
            };
            output::warn(format!("it is stored, but {shortfall}; {next_step}"));
            name
        };
        document["shortfalls"] = self.shortfalls.iter().map(name).collect();
        document
    }
}

pub(crate) async fn bucket(
    home: &HomeDir,
    out: Output,
    name: BucketName,
    (keeping, stretch): (Keeping, Option<f64>),
    asked: RuleArgs,
    public: Option<bool>,
) -> Result<()> {
    asked.check()?;
    let class = keeping.implied_class();
    let Keeping { copies, nines, .. } = keeping;
    let is_change = class.is_some()
        || copies.is_some()
        || nines.is_some()
        || stretch.is_some()
        || asked.is_change()
        || public == Some(true);
    if is_change {
        found_if_needed(home)?;
    }
    connected(home, async |client| {
        let mut settings = match client.bucket(&name).await.map(|bucket| bucket.settings) {
            Err(Error::Refused(Refusal::NoSuchBucket)) if is_change => {
                output::note(format!("there is no bucket {name} yet, so this creates it"));
                client.new_bucket_settings(&name).await
            }
            settings => settings.with_context(|| format!("cannot look up {name}"))?,
        };
        if is_change {
            settings.class = class.unwrap_or(settings.class);
            settings.copies = copies.unwrap_or(settings.copies);
            settings.nines = nines.unwrap_or(settings.nines);
            settings.stretch = stretch.unwrap_or(settings.stretch);
            ensure!(
                settings.class != Class::Private || !asked.locks(),
                "private objects cannot be locked, since their owner can delete their shards in the cloud; give another --class"
            );
            if asked.is_change() {
                client.require_rules().await?;
            }
            client
                .configure_bucket(&name, &settings)
                .await
                .with_context(|| format!("cannot change {name}"))?;
            let is_only_class = !warn_unless_used(settings.class, copies, nines, stretch);
            // Without it, objects that are in the class already would be passed over.
            let force = if is_only_class { "" } else { " --force" };
            if class.is_some() || !is_only_class {
                output::note(format!(
                    "this is for new objects; `datacube convert -r{force} {name}` changes the others"
                ));
            }
        }
        let rules = match asked.is_change() {
            true => client.change_bucket_rules(&name, |rules| asked.apply_to(rules)).await.with_context(|| format!("cannot change {name}"))?,
            false => client.bucket_rules(&name).await.with_context(|| format!("cannot look up {name}"))?,
        };
        asked.remark(home, &rules);
        let access = Access::new((**client).clone());
        if let Some(is_public) = public {
            access.set_public(&name, is_public).await.with_context(|| format!("cannot change {name}"))?;
            output::note("every gateway follows this within ten seconds");
        }
        let (mut document, mut rule_lines) = rules::show(&rules);
        let exposure = public::exposure(&access, &name).await;
        rule_lines.push(("public", public::describe(exposure.as_ref(), &mut document)));
        let BucketSettings { class, copies, nines, stretch, .. } = settings;
        let fields = [
            ("bucket", json!(name)),
            ("class", json!(class.to_string())),
            ("copies", json!(copies)),
            ("nines", json!(nines)),
            ("stretch", json!(stretch)),
        ];
        let is_shown = |label: &str| match label {
            _ if class == Class::Auto => label != "copies",
            "copies" => COPIES.contains(&class),
            "nines" => NINES.contains(&class),
            "stretch" => STRETCH.contains(&class),
            _ => true,
        };
        let lines = fields
            .iter()
            .filter(|(label, _)| is_shown(label))
            .map(|(label, value)| (*label, value.to_string().trim_matches('"').to_owned()));
        let text = Vec::from_iter(lines.chain(rule_lines).map(|(label, line)| format!("{label:<8} {line}"))).join("\n");
        fields.into_iter().for_each(|(label, value)| document[label] = value);
        out.result(document, text)
    })
    .await
}

pub(crate) async fn convert(home: &HomeDir, out: Output, convert: Convert) -> Result<()> {
    let Convert { place, recursive, force, keeping } = convert;
    let (options, bucket) = (keeping.options()?, &place.bucket);
    ensure!(
        recursive || !place.key.is_empty(),
        Usage(format!(
            "name an object as {bucket}/KEY, or add -r to convert everything in {bucket}"
        ))
    );
    let failure = || format!("cannot convert {bucket}/{}", place.key);
    connected(home, async |client| {
        warn_of_unused(client, bucket, &options, None).await;
        if client.bucket_rules(bucket).await.is_ok_and(|it| it.versioning == Versioning::Enabled) {
            output::note(format!("{bucket} keeps versions, so this adds one to each object, and the old one stays in its class"));
        }
        let remarks = RefCell::new(Remarks::default());
        if !recursive {
            let name = place.named(&place.key)?;
            let object = or_suggest_recursion(client, &name, client.open(&name).await)
                .await
                .with_context(failure)?;
            let stored = client.convert(&object, &options).await.with_context(failure)?;
            remarks.borrow_mut().add(&stored);
            let document = remarks.borrow().tell(
                client,
                json!({ "objects": 1, "size": stored.size, "class": stored.class.to_string() }),
            );
            return out.result(
                document,
                format!(
                    "converted {} from {} to {}",
                    printable(name),
                    object.class(),
                    stored.class
                ),
            );
        }
        // So that a run which was stopped can be taken up, unless the numbers are to change.
        let class = options
            .class
            .unwrap_or(client.bucket(bucket).await.with_context(failure)?.settings.class);
        let done =
            Some(class).filter(|_| !force && keeping.copies.is_none() && keeping.nines.is_none());
        let convert = async |key: String| {
            let converting = async {
                match client.open(&place.named(key)?).await? {
                    object if Some(object.class()) == done => Ok(None),
                    object => client.convert(&object, &options).await.map(Some),
                }
            };
            match converting.await {
                Err(Error::NotFound | Error::Replaced) => Ok(None),
                stored => Ok(stored?.inspect(|it| remarks.borrow_mut().add(it)).map(|it| it.size)),
            }
        };
        let (mut tally, prefix) = (Tally::default(), place.directory());
        let keys = entries(client, bucket, &prefix).map_ok(|entry| entry.key);
        let own = futures_util::stream::iter((prefix != place.key).then(|| Ok(place.key.clone())));
        tally
            .run(futures_util::StreamExt::chain(own, keys), Clone::clone, convert)
            .await
            .with_context(failure)?;
        let document =
            remarks.borrow().tell(client, json!({ "objects": tally.objects, "size": tally.bytes }));
        out.result(
            document,
            format!(
                "converted {} ({}) to {class}",
                count(tally.objects, "object"),
                size(tally.bytes)
            ),
        )?;
        tally.require_no_failure("object", "converted")
    })
    .await
}
