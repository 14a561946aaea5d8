//! A cloud that is slow or failing, played in this process in virtual time. No socket is opened.

use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService,
};

use super::*;

/// How many seconds an answer takes, its status and its body.
type Answer = (u64, u16, String);

/// Answers each request, given how many came before it.
#[derive(Debug, Clone)]
struct Script {
    answer: fn(usize, &HttpRequest) -> Answer,
    requests: Arc<AtomicUsize>,
}

impl HttpConnector for Script {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

impl HttpService for Script {
    fn call<'a, 'b>(
        &'a self,
        request: HttpRequest,
    ) -> Pin<Box<dyn Future<Output = Result<HttpResponse, HttpError>> + Send + 'b>>
    where
        'a: 'b,
    {
        let (seconds, status, body) = (self.answer)(self.requests.fetch_add(1, SeqCst), &request);
        Box::pin(async move {
            tokio::time::sleep(Duration::from_secs(seconds)).await;
            let response = http::Response::builder().status(status).header("etag", "1");
            Ok(response.body(body.into()).unwrap())
        })
    }
}

fn settings() -> Settings {
    Settings {
        endpoint: Some("http://127.0.0.1:1".into()),
        region: None,
        bucket: "b".into(),
        access_key: "dummy".into(),
        secret_key: "dummy".into(),
    }
}

/// The cloud, and its count of requests. object_store times its retries by the real clock, so here
/// it has none, as when their time has run out.
fn scripted(answer: fn(usize, &HttpRequest) -> Answer) -> (Cloud, Arc<AtomicUsize>) {
    let script = Script { answer, requests: Arc::default() };
    let requests = script.requests.clone();
    let builder = Cloud::new(&settings()).unwrap().0.builder.clone();
    let no_retries = RetryConfig { max_retries: 0, ..RetryConfig::default() };
    let builder = builder.with_retry(no_retries).with_http_connector(script);
    (Cloud(Arc::new(Inner { builder, store: OnceLock::new() })), requests)
}

fn failure(code: &str) -> String {
    format!("<Error><Code>{code}</Code></Error>")
}

fn page(folder: usize, next: Option<usize>) -> String {
    let next = next.map(|next| format!("<NextContinuationToken>{next}</NextContinuationToken>"));
    let folder = format!("<CommonPrefixes><Prefix>top/{folder}/</Prefix></CommonPrefixes>");
    format!("<ListBucketResult>{folder}{}</ListBucketResult>", next.unwrap_or_default())
}

#[tokio::test(start_paused = true)]
async fn each_page_of_a_listing_has_its_own_timeout() {
    let (cloud, _) = scripted(|number, request| {
        let query = request.uri().query().unwrap();
        assert!(query.contains("prefix=top%2F") && query.contains("delimiter=%2F"), "{query}");
        assert_eq!(query.contains(&format!("continuation-token={number}")), number > 0);
        (20, 200, page(number, Some(number + 1).filter(|next| *next < 4)))
    });
    assert_eq!(cloud.folders("top").await.unwrap(), ["0", "1", "2", "3"]);

    let (silent, _) = scripted(|number, _| (number as u64 * 40, 200, page(0, Some(number))));
    assert!(matches!(silent.folders("top").await, Err(Error::Unreachable(_))));
    let (endless, _) = scripted(|_, _| (1, 200, page(0, Some(1))));
    assert!(matches!(endless.folders("top").await, Err(Error::Failed(_))));
}

#[tokio::test(start_paused = true)]
async fn a_slow_put_that_fails_is_sent_again_unless_that_cannot_help() {
    let (cloud, requests) = scripted(|number, _| match number {
        0 => (40, 500, failure("InternalError")),
        1 => (40, 400, failure("RequestTimeout")),
        _ => (40, 200, String::new()),
    });
    assert_eq!((cloud.put("k", "value".into()).await, requests.load(SeqCst)), (Ok(()), 3));

    let (failing, requests) = scripted(|_, _| (40, 500, failure("InternalError")));
    assert!(failing.put("k", "value".into()).await.is_err() && requests.load(SeqCst) == 3);
    let (denying, requests) = scripted(|_, _| (40, 403, failure("AccessDenied")));
    assert!(denying.put("k", "value".into()).await.is_err() && requests.load(SeqCst) == 1);
}

#[tokio::test(start_paused = true)]
async fn a_missing_bucket_is_not_taken_for_a_missing_value() {
    let (gone, _) = scripted(|_, request| match request.method().as_str() {
        "HEAD" => (0, 404, String::new()),
        _ => (0, 404, failure("NoSuchBucket")),
    });
    let (terse, _) = scripted(|_, _| (0, 404, String::new()));
    for cloud in [gone, terse] {
        assert_eq!(cloud.length("k").await, Err(Error::NoBucket));
        assert_eq!(cloud.get("k", 1).await, Err(Error::NoBucket));
        assert_eq!(cloud.folders("k").await, Err(Error::NoBucket));
        assert_eq!(cloud.put("k", "value".into()).await, Err(Error::NoBucket));
    }
    let (empty, _) = scripted(|_, request| match request.uri().query() {
        Some(_) => (0, 200, "<ListBucketResult></ListBucketResult>".into()),
        None => (0, 404, String::new()),
    });
    assert_eq!((empty.length("k").await, empty.get("k", 1).await), (Ok(None), Ok(None)));
}

#[test]
fn settings_that_fall_short_are_refused_before_there_is_a_client() {
    let whole = settings();
    assert!(Cloud::new(&whole).unwrap().0.store.get().is_none());
    let edits: [fn(&mut Settings); 7] = [
        |it| it.access_key.clear(),
        |it| it.secret_key.clear(),
        |it| it.access_key.push('\n'),
        |it| it.bucket = "a/b".into(),
        |it| it.endpoint = None,
        |it| it.endpoint = Some("localhost:9000".into()),
        |it| it.region = Some("a.b/c".into()),
    ];
    for edit in edits {
        let mut settings = whole.clone();
        edit(&mut settings);
        assert!(matches!(Cloud::new(&settings), Err(Error::Settings(_))));
    }
}
