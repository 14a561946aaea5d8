//! Static websites: index pages, error pages and redirects. Each page is read as any anonymous caller would read it.

use std::sync::Arc;

use http::{Method, Response, StatusCode, header};
use s3s::dto::{Protocol, RoutingRule, WebsiteConfiguration};
use s3s::{Body, S3ErrorCode as Code};

use super::page;
use crate::attributes::REDIRECT;
use crate::failure::{Failure, Result, fail, invalid_argument, require};
use crate::front::Exchange;
use crate::head::{Query, Target, check_key, escape_key, text};
use crate::reply::redirect;
use crate::settings::BucketConfig;
use crate::support::is_subresource;

/// AWS's limits.
const MAX_RULES: usize = 50;
const MAX_BYTES: usize = 128 << 10;
const LISTING_PARAMETERS: [&str; 5] =
    ["delimiter", "encoding-type", "marker", "max-keys", "prefix"];

/// `bytes` is the length of its XML.
pub(crate) fn check(site: &WebsiteConfiguration, bytes: usize) -> Result<()> {
    require(
        bytes <= MAX_BYTES,
        Code::MaxMessageLengthExceeded,
        "a website configuration is at most 128 KiB",
    )?;
    let rules = site.routing_rules.as_deref().unwrap_or_default();
    if let Some(all) = &site.redirect_all_requests_to {
        let is_alone =
            site.index_document.is_none() && site.error_document.is_none() && rules.is_empty();
        require(is_alone, Code::InvalidArgument, "RedirectAllRequestsTo goes with nothing else")?;
        return check_destination(all.protocol.as_ref(), Some(&all.host_name));
    }
    let suffix = site.index_document.as_ref().map_or("", |it| &it.suffix);
    if suffix.is_empty() || suffix.contains('/') {
        return Err(invalid_argument(
            "IndexDocument",
            suffix,
            "a website needs an index document with no slash, like index.html",
        ));
    }
    require(
        site.error_document.as_ref().is_none_or(|it| !it.key.is_empty()),
        Code::InvalidArgument,
        "the error document's Key is empty",
    )?;
    require(
        rules.len() <= MAX_RULES,
        Code::InvalidRequest,
        "a website has at most 50 routing rules",
    )?;
    let is_within = |code: &Option<String>, range: std::ops::Range<u16>| {
        code.as_ref().is_none_or(|it| it.parse().is_ok_and(|it| range.contains(&it)))
    };
    for RoutingRule { condition, redirect } in rules {
        check_destination(redirect.protocol.as_ref(), redirect.host_name.as_deref())?;
        let replaces_once =
            redirect.replace_key_with.is_none() || redirect.replace_key_prefix_with.is_none();
        require(
            replaces_once,
            Code::InvalidRequest,
            "a redirect has ReplaceKeyWith or ReplaceKeyPrefixWith, and not both",
        )?;
        require(
            is_within(&redirect.http_redirect_code, 301..400),
            Code::InvalidRequest,
            "an HttpRedirectCode is from 301 to 399",
        )?;
        let is_sound = condition.as_ref().is_none_or(|it| {
            is_within(&it.http_error_code_returned_equals, 400..600)
                && (it.key_prefix_equals.is_some() || it.http_error_code_returned_equals.is_some())
        });
        require(
            is_sound,
            Code::InvalidRequest,
            "a Condition has a KeyPrefixEquals, or an HttpErrorCodeReturnedEquals from 400 to 599",
        )?;
    }
    Ok(())
}

fn check_destination(protocol: Option<&Protocol>, host: Option<&str>) -> Result<()> {
    require(
        protocol.is_none_or(|it| ["http", "https"].contains(&it.as_str())),
        Code::InvalidRequest,
        "a Protocol is http or https",
    )?;
    let is_host = |host: &str| !host.is_empty() && host.bytes().all(|it| it.is_ascii_graphic());
    require(host.is_none_or(is_host), Code::InvalidRequest, "a HostName is like www.example.org")
}

/// The settings of the bucket, if it is a website and the request is a browser's, and not one of the S3 API.
pub(crate) async fn config_for(
    exchange: &Exchange<'_>,
    target: &Target,
    query: &Query,
) -> Option<Arc<BucketConfig>> {
    let head = exchange.head;
    let is_of_api = head
        .headers
        .keys()
        .any(|name| ["x-amz-", "amz-sdk-"].iter().any(|it| name.as_str().starts_with(it)))
        || query
            .0
            .iter()
            .any(|(name, _)| is_subresource(name) || LISTING_PARAMETERS.contains(&&name[..]));
    if is_of_api || ![Method::GET, Method::HEAD].contains(&head.method) {
        return None;
    }
    exchange.backend.settings.bucket(&target.bucket).await.ok().filter(|it| it.website.is_some())
}

pub(crate) async fn serve(
    exchange: &mut Exchange<'_>,
    config: &BucketConfig,
    target: &Target,
) -> Response<Body> {
    let site = config.website.as_ref().expect("the bucket is a website");
    let root = if exchange.is_hosted { "/".into() } else { format!("/{}/", target.bucket) };
    let mut visit = Visit { exchange, site, bucket: &target.bucket, root };
    let response = match visit.answer(&target.key).await {
        Ok(response) => response,
        Err(failure) => visit.error_page(&failure).await,
    };
    exchange.record.operation = "GetWebsite";
    response
}

struct Visit<'a, 'b> {
    exchange: &'a mut Exchange<'b>,
    site: &'a WebsiteConfiguration,
    bucket: &'a str,
    /// The path under which the bucket's keys are.
    root: String,
}

impl Visit<'_, '_> {
    async fn answer(&mut self, key: &str) -> Result<Response<Body>> {
        if let Some(all) = &self.site.redirect_all_requests_to {
            let query =
                self.exchange.head.uri.query().map(|it| format!("?{it}")).unwrap_or_default();
            let url = self.url(all.protocol.as_ref(), Some(&all.host_name), key);
            return Ok(redirect(StatusCode::MOVED_PERMANENTLY, &(url + &query)));
        }
        if let Some(response) = self.by_rule(key, None) {
            return Ok(response);
        }
        let index = self.site.index_document.as_ref().map_or("", |it| &it.suffix);
        let is_folder = key.is_empty() || key.ends_with('/');
        // Relative addresses in the index page need the slash.
        if is_folder && !self.exchange.head.uri.path().ends_with('/') {
            return Ok(redirect(StatusCode::FOUND, &self.url(None, None, key)));
        }
        let failure =
            match self.read(&format!("{key}{}", if is_folder { index } else { "" }), None).await {
                Ok(response) => return Ok(self.unless_moved(response)),
                Err(failure) => failure,
            };
        let is_missing = failure.is(&Code::NoSuchKey) || failure.is(&Code::AccessDenied);
        if is_missing
            && !is_folder
            && self.read(&format!("{key}/{index}"), Some(Method::HEAD)).await.is_ok()
        {
            return Ok(redirect(StatusCode::FOUND, &self.url(None, None, &format!("{key}/"))));
        }
        self.by_rule(key, Some(failure.status())).ok_or(failure)
    }

    /// With a `method`, it is not the page that the request asked for, so the request's range and conditions do not apply.
    async fn read(&mut self, key: &str, method: Option<Method>) -> Result<Response<Body>> {
        check_key(key)?;
        require(!key.is_empty(), Code::NoSuchKey, "the website has no such page")?;
        let mut call = self.exchange.read(self.bucket, key);
        (call.is_for_website, call.guesses_type) = (true, true);
        if let Some(method) = method {
            call.method = method;
            for name in [
                header::RANGE,
                header::IF_MATCH,
                header::IF_NONE_MATCH,
                header::IF_MODIFIED_SINCE,
                header::IF_UNMODIFIED_SINCE,
            ] {
                call.headers.remove(name);
            }
        }
        self.exchange.perform(call).await
    }

    fn unless_moved(&self, response: Response<Body>) -> Response<Body> {
        let Some(location) = text(response.headers(), REDIRECT) else { return response };
        let location = location
            .strip_prefix('/')
            .map_or(location.into(), |path| self.url(None, None, "") + path);
        redirect(StatusCode::MOVED_PERMANENTLY, &location)
    }

    /// `status` is that of the failure, if reading the page has failed.
    fn by_rule(&self, key: &str, status: Option<StatusCode>) -> Option<Response<Body>> {
        self.site.routing_rules.iter().flatten().find_map(
            |RoutingRule { condition, redirect: to }| {
                let condition = condition.clone().unwrap_or_default();
                let rest = key.strip_prefix(&condition.key_prefix_equals.unwrap_or_default())?;
                (condition.http_error_code_returned_equals.as_deref()
                    == status.as_ref().map(StatusCode::as_str))
                .then_some(())?;
                let key = to
                    .replace_key_with
                    .clone()
                    .or(to.replace_key_prefix_with.as_ref().map(|it| format!("{it}{rest}")))
                    .unwrap_or(key.into());
                let status = to
                    .http_redirect_code
                    .as_ref()
                    .and_then(|it| it.parse().ok())
                    .unwrap_or(StatusCode::MOVED_PERMANENTLY);
                Some(redirect(
                    status,
                    &self.url(to.protocol.as_ref(), to.host_name.as_deref(), &key),
                ))
            },
        )
    }

    /// It is whole, since a path that starts with two slashes would name another host.
    fn url(&self, protocol: Option<&Protocol>, host: Option<&str>, key: &str) -> String {
        let scheme = protocol
            .map_or(if self.exchange.peer.is_https { "https" } else { "http" }, Protocol::as_str);
        let own = text(&self.exchange.head.headers, "host").unwrap_or_default();
        let (host, root) = host.map_or((own, &self.root[..]), |host| (host, "/"));
        // A rule may add a query or a fragment, as those for pages with one address do.
        format!(
            "{scheme}://{host}{root}{}",
            escape_key(key).replacen("%23%21/", "#!/", 1).replacen("%23/", "#/", 1)
        )
    }

    async fn error_page(&mut self, failure: &Failure) -> Response<Body> {
        self.exchange.record.note_failure(failure);
        let own =
            self.site.error_document.as_ref().filter(|_| {
                [StatusCode::FORBIDDEN, StatusCode::NOT_FOUND].contains(&failure.status())
            });
        let found = match own {
            Some(document) => {
                self.read(&document.key, Some(self.exchange.head.method.clone())).await
            }
            None => Err(fail(Code::NoSuchKey, "")),
        };
        let Ok(mut response) = found else { return page::of_failure(failure) };
        *response.status_mut() = failure.status();
        response
    }
}
