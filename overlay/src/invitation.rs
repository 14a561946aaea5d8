//! How nodes and owners get in.
//!
//! The admission key signs a [`Grant`] that names a one-time key and, for a node, its position. So
//! a joiner can neither multiply itself nor choose its cluster. The [`Invitation`] carries the
//! secret of that one-time key, with which the joiner signs its own keys into an [`Application`].
//! Whoever receives the application learns nothing that would let it join instead.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::traversal;
use crate::{
    Address, Contact, Error, Genesis, Id, Identity, Labels, NetworkId, NodeLabel, PublicKey,
    Signable, Signature, Signed, Term, View, encoding,
};

const TOKEN_PREFIX: &str = "dcinvite";
const TOKEN_VERSION: u16 = 1;
/// The version of a token that has a label too. Release 0.1 cannot read it.
const LABELLED_VERSION: u16 = 2;
const CONTACTS_PER_INVITATION: usize = 4;

/// Whom an invitation admits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Guest {
    /// One node at this position, and the owner who runs it.
    Node(Id),
    /// One owner.
    Owner,
}

/// What the admission key signs.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Grant {
    /// The one-time key, which also identifies the invitation.
    pub ticket: PublicKey,
    /// Whom it admits.
    pub guest: Guest,
    /// When it stops working, in seconds since 1970.
    pub expires: u64,
}

impl Signable for Grant {
    const PURPOSE: &'static str = "grant";
}

impl Grant {
    /// The position whose cluster sees to it that the invitation is used once.
    pub fn position(&self) -> Id {
        match self.guest {
            Guest::Node(id) => id,
            Guest::Owner => Id(self.ticket.0),
        }
    }

    /// Fails if `now`, in seconds since 1970, is too late.
    pub fn check_time(&self, now: u64) -> Result<(), Error> {
        (now < self.expires).then_some(()).ok_or(Error::ExpiredInvitation)
    }
}

/// A secret that admits one guest. As text, it is the token that people pass along.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invitation {
    network: NetworkId,
    grant: Signed<Grant>,
    secret: [u8; 32],
    contacts: Vec<Contact>,
    /// A term that the inviter knew, and a position in it.
    pin: (Term, Id),
    #[serde(skip)]
    label: Option<Signed<NodeLabel>>,
}

impl Invitation {
    /// Invites `guest` to the network of `view`, until `expires` in seconds since 1970. `secret`
    /// must be random. The guest finds its own cluster through the voters of `view`.
    pub fn issue(
        admission: &Identity,
        view: &View,
        guest: Guest,
        expires: u64,
        secret: [u8; 32],
    ) -> Self {
        let grant = Grant { ticket: Identity::from_secret(secret).public_key(), guest, expires };
        let contacts = view.voters().take(CONTACTS_PER_INVITATION);
        Self {
            network: *view.network(),
            grant: Signed::new(grant, admission, view.network()),
            secret,
            pin: (view.term(), view.span().first()),
            contacts: contacts.map(|member| member.contact.clone()).collect(),
            label: None,
        }
    }

    /// The same invitation, with a name or a site for its node. A site changes the last bytes of the
    /// node's id. Fails if the invitation is for an owner.
    pub fn labelled(self, admission: &Identity, labels: Labels) -> Result<Self, Error> {
        let Guest::Node(id) = self.grant().guest else { return Err(Error::WrongGuest) };
        let id = if labels.site.is_some() { id.needing_label() } else { id };
        let grant = Grant { guest: Guest::Node(id), ..self.grant().clone() };
        let grant = Signed::new(grant, admission, &self.network);
        let label = Signed::new(NodeLabel::first(id, labels), admission, &self.network);
        Ok(Self { grant, label: Some(label), ..self })
    }

    /// The label of the node that it invites, if that was given a name or a site.
    pub fn label(&self) -> Option<&Signed<NodeLabel>> {
        self.label.as_ref()
    }

    /// The network that it invites to.
    pub fn network(&self) -> &NetworkId {
        &self.network
    }

    /// Its terms.
    pub fn grant(&self) -> &Grant {
        self.grant.unverified()
    }

    /// A term that the inviter knew, and a position that it covers. The first views were certified
    /// by the founder alone, so a joiner must not accept a history that does not pass through it.
    pub fn pin(&self) -> (Term, Id) {
        self.pin
    }

    /// Nodes to apply to.
    pub fn contacts(&self) -> &[Contact] {
        &self.contacts
    }

    /// The same invitation, with `contact` as the only node to apply to.
    pub fn via(&self, contact: Contact) -> Self {
        Self { contacts: vec![contact], ..self.clone() }
    }

    /// The same invitation, with some of `members` that seem to have public addresses as the first nodes to
    /// apply to. The voters may all be behind routers.
    #[doc(hidden)]
    pub fn via_public<'a>(mut self, members: impl Iterator<Item = &'a Contact>) -> Self {
        let is_public = |contact: &Contact| traversal::looks_public(&contact.address);
        let (mut contacts, private): (Vec<_>, Vec<_>) =
            self.contacts.into_iter().partition(is_public);
        let more = members.filter(|it| is_public(it) && !contacts.contains(it));
        contacts.extend(Vec::from_iter(more.take(private.len()).cloned()));
        contacts.extend(private);
        contacts.truncate(CONTACTS_PER_INVITATION);
        self.contacts = contacts;
        self
    }

    /// Applies for `owner`, and for a node at an address if the invitation is for one.
    pub fn apply(
        &self,
        owner: &Identity,
        node: Option<(&Identity, Address)>,
    ) -> Result<Application, Error> {
        if node.is_some() != matches!(self.grant().guest, Guest::Node(_)) {
            return Err(Error::WrongGuest);
        }
        let applicant = Applicant {
            ticket: self.grant().ticket,
            owner: owner.public_key(),
            node: node.as_ref().map(|(node, address)| Contact {
                key: node.public_key(),
                address: address.clone(),
            }),
        };
        let ticket = Identity::from_secret(self.secret);
        let signers = [&ticket, owner].into_iter().chain(node.map(|(node, _)| node));
        let signatures = signers.map(|signer| signer.sign(&self.network, &applicant)).collect();
        Ok(Application { grant: self.grant.clone(), applicant, signatures })
    }
}

impl fmt::Display for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&match &self.label {
            None => encoding::to_token(TOKEN_PREFIX, TOKEN_VERSION, self),
            Some(label) => encoding::to_token(TOKEN_PREFIX, LABELLED_VERSION, &(self, label)),
        })
    }
}

impl fmt::Debug for Invitation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Invitation").field("grant", self.grant()).finish_non_exhaustive()
    }
}

impl FromStr for Invitation {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match encoding::from_token(TOKEN_PREFIX, TOKEN_VERSION, text) {
            Err(Error::Version(LABELLED_VERSION)) => {
                let (invitation, label) =
                    encoding::from_token(TOKEN_PREFIX, LABELLED_VERSION, text)?;
                Ok(Self { label: Some(label), ..invitation })
            }
            unlabelled => unlabelled,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Applicant {
    ticket: PublicKey,
    owner: PublicKey,
    node: Option<Contact>,
}

impl Signable for Applicant {
    const PURPOSE: &'static str = "applicant";
}

/// A request to be admitted. It holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Application {
    grant: Signed<Grant>,
    applicant: Applicant,
    /// By the ticket, the owner and the node, so that no one enrols a key that is not theirs.
    signatures: Vec<Signature>,
}

impl Signable for Application {
    const PURPOSE: &'static str = "application";
}

/// An [`Application`] whose signatures hold.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Admission {
    /// The terms. Its time is still to be checked, and that its ticket is unused.
    pub grant: Grant,
    /// The owner to admit.
    pub owner: PublicKey,
    /// The node to admit.
    pub node: Option<(Id, Contact)>,
}

impl Application {
    /// The terms that it claims to be made under.
    pub fn grant(&self) -> &Grant {
        self.grant.unverified()
    }

    /// The owner that it claims to be for.
    pub fn owner(&self) -> PublicKey {
        self.applicant.owner
    }

    /// Checks that the network of `genesis` invited these very keys.
    pub fn verify(&self, genesis: &Genesis) -> Result<Admission, Error> {
        let network = genesis.id();
        let grant = match self.grant.verify(&network) {
            Ok(grant) if *self.grant.signer() == genesis.admission_key => grant.clone(),
            _ => return Err(Error::ForeignInvitation),
        };
        let Applicant { ticket, owner, node } = self.applicant.clone();
        let signers: Vec<_> =
            [ticket, owner].into_iter().chain(node.as_ref().map(|node| node.key)).collect();
        if ticket != grant.ticket || signers.len() != self.signatures.len() {
            return Err(Error::Signature);
        }
        for (signer, signature) in signers.iter().zip(&self.signatures) {
            signer.verify(&network, &self.applicant, signature)?;
        }
        match (grant.guest, node) {
            (Guest::Node(id), Some(contact)) => {
                Ok(Admission { grant, owner, node: Some((id, contact)) })
            }
            (Guest::Owner, None) => Ok(Admission { grant, owner, node: None }),
            _ => Err(Error::WrongGuest),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;

    fn identity(secret: u8) -> Identity {
        Identity::from_secret([secret; 32])
    }

    fn genesis(admission: u8) -> Genesis {
        let founder = Contact { key: identity(0).public_key(), address: "a:1".parse().unwrap() };
        let (admission, owner) = (identity(admission).public_key(), identity(2).public_key());
        // The pinned bytes must not move with a default.
        let membership_timeout = std::time::Duration::from_secs(24 * 3600);
        let settings = Settings { membership_timeout, ..Settings::default() };
        Genesis::new(admission, (Id([0; 32]), founder), owner, settings, 0)
    }

    fn invitation(signer: u8, guest: Guest) -> Invitation {
        Invitation::issue(&identity(signer), &genesis(1).first_view(), guest, 100, [3; 32])
    }

    #[test]
    fn a_token_is_pinned_and_admits_until_it_expires() {
        let token = invitation(1, Guest::Owner).to_string();
        assert_eq!(format!("{:.16}", Id::of(token.as_bytes())), "c16c4342de63264b");
        let application = token.parse::<Invitation>().unwrap().apply(&identity(4), None).unwrap();
        let admission = application.verify(&genesis(1)).unwrap();
        assert_eq!(admission.owner, identity(4).public_key());
        assert_eq!(admission.grant.check_time(99), Ok(()));
        assert_eq!(admission.grant.check_time(100), Err(Error::ExpiredInvitation));
    }

    #[test]
    fn an_invitation_pins_the_whole_history_of_its_voters() {
        let via = |passer_by| {
            let view = crate::change::tests::with(genesis(1).first_view(), [passer_by]);
            let core = vec![identity(0).public_key()];
            let view = view.leaving(&crate::change::tests::key(passer_by)).unwrap();
            view.apply(&crate::Change::Seat { voters: core.clone(), core }).unwrap().remove(0)
        };
        let invitation = Invitation::issue(&identity(1), &via(1), Guest::Owner, 100, [3; 32]);
        assert!(via(1).voters().eq(via(2).voters()));
        assert!(invitation.pin().0 == via(1).term() && invitation.pin().0 != via(2).term());
    }

    #[test]
    fn only_this_networks_admission_key_invites() {
        let apply = |signer| invitation(signer, Guest::Owner).apply(&identity(4), None).unwrap();
        assert_eq!(apply(9).verify(&genesis(1)), Err(Error::ForeignInvitation));
        assert_eq!(apply(1).verify(&genesis(9)), Err(Error::ForeignInvitation));
    }

    #[test]
    fn an_overheard_application_admits_no_one_else() {
        let mut stolen = invitation(1, Guest::Owner).apply(&identity(4), None).unwrap();
        stolen.applicant.owner = identity(5).public_key();
        stolen.signatures[1] = identity(5).sign(&genesis(1).id(), &stolen.applicant);
        assert_eq!(stolen.verify(&genesis(1)), Err(Error::Signature));
    }

    #[test]
    fn an_owners_invitation_admits_no_node() {
        let node = || Some((&*Box::leak(Box::new(identity(5))), "b:1".parse().unwrap()));
        assert_eq!(invitation(1, Guest::Owner).apply(&identity(4), node()), Err(Error::WrongGuest));
        let mut forged =
            invitation(1, Guest::Node(Id([1; 32]))).apply(&identity(4), node()).unwrap();
        forged.grant = invitation(1, Guest::Owner).grant;
        assert_eq!(forged.verify(&genesis(1)), Err(Error::WrongGuest));
    }
}
