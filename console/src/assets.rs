//! The page and all that it loads, which are built into the program.

use datacube_gateway::embedded::Body;
use http::{Response, StatusCode};

use crate::reply::reply;

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../web/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "console.css",
    "icon.svg",
    "actions.js",
    "api.js",
    "buckets.js",
    "dialogs.js",
    "dom.js",
    "dropping.js",
    "file.js",
    "folder.js",
    "format.js",
    "keys.js",
    "links.js",
    "listing.js",
    "main.js",
    "network.js",
    "operate.js",
    "picker.js",
    "routes.js",
    "settings.js",
    "sign-in.js",
    "transfer.js",
    "uploads.js",
];

pub(crate) fn serve(path: &str) -> Option<Response<Body>> {
    let name = Some(path.strip_prefix('/')?).filter(|it| !it.is_empty()).unwrap_or("index.html");
    let text = match name {
        "status.css" => datacube_node::status_page::STYLE,
        _ => FILES.iter().find(|(own, _)| *own == name)?.1,
    };
    let kind = format!("{}; charset=utf-8", mime_guess::from_path(name).first_raw()?);
    Some(reply(StatusCode::OK, &kind, bytes::Bytes::from_static(text.as_bytes())))
}
