//! The page that a browser gets for a folder or a file.

use axum::{http::request::Parts, response::Response};
use chordfs_fs_layer::{File, Folder, Subject, Times, TreeNode};
use futures::TryStreamExt;

use super::{
    Gateway,
    address::Address,
    html::{document, escaped},
    parameter,
};
use crate::{
    Opened,
    http::content::{
        Result,
        media_type::Preview,
        natural::{Page, Pager, Rank},
        url_encoded,
    },
    text::{date, size},
};

const PAGE_LEN: usize = 200;
/// A file up to this size is read for its checksum before its page is shown.
const SUMMED_AT_ONCE: u64 = 16 << 20;
const TEXT_SHOWN: u64 = 64 << 10;

impl Gateway {
    pub(super) async fn page(
        &self,
        request: &Parts,
        address: &Address,
        opened: Opened,
    ) -> Result<Response> {
        let times = opened.times().await.ok().flatten();
        let is_folder = matches!(opened.node, TreeNode::Folder(_));
        let mut names = vec![top_name(address, is_folder)];
        names.extend(address.path.iter().map(|name| escaped(name)));
        let title = names.last().map_or("", String::as_str);
        let mut facts = self.facts(address, &opened, times.as_ref()).await;
        let (button, content) = match &opened.node {
            TreeNode::Folder(folder) => {
                facts.push((
                    "Checksums",
                    "<a href=\"?chordfs=sha256\" rel=nofollow>SHA-256 of every file</a>".into(),
                ));
                (
                    "Download all as a zip file",
                    self.entries(request, &opened, folder, times.as_ref()).await?,
                )
            }
            node => {
                let file = node.clone().into_file()?;
                facts.push(("SHA-256", self.checksum(&opened, &file).await));
                (
                    "Download",
                    self.preview(&opened, &file, address.file_name().unwrap_or_default()).await?,
                )
            }
        };
        let facts = String::from_iter(
            facts.iter().map(|(what, value)| format!("<div><dt>{what}<dd>{value}</div>")),
        );
        let body = format!(
            "{}<header><h1><bdi>{title}</bdi></h1><a class=\"button primary\" href=\"?chordfs=download\" rel=nofollow>{button}</a></header>\
             <dl class=facts>{facts}</dl>{content}",
            breadcrumbs(&names, request.uri.path().ends_with('/')),
        );
        Ok(document(title, &body))
    }

    async fn facts(
        &self,
        address: &Address,
        opened: &Opened,
        times: Option<&Times>,
    ) -> Vec<(&str, String)> {
        let (totals, mut facts) = (opened.node.totals(), Vec::new());
        let version = self.finder.version(address).await;
        facts.extend(version.as_ref().map(|(number, _)| ("Version", number.to_string())));
        let published = version.and_then(|(_, details)| Some(("Published", day(details?.time))));
        let grant = address.grant.as_ref();
        facts.extend(published.or(grant.map(|grant| ("Shared", day(grant.made)))));
        let modified = times.and_then(|times| u64::try_from(times.attributes?.seconds).ok());
        facts.extend(modified.map(|seconds| ("Modified", day(seconds))));
        facts.push(("Size", size(totals.bytes)));
        facts.extend(
            matches!(opened.node, TreeNode::Folder(_)).then(|| ("Files", totals.files.to_string())),
        );
        let end = grant.and_then(|grant| grant.expires).map(date);
        facts.extend(
            end.map(|end| ("Available until", format!("{} {} UTC", &end[..10], &end[11..16]))),
        );
        // The id would open more than a short address does.
        if grant.is_none() && address.path.is_empty() {
            facts.push(("Id", format!("<code>{}</code>", opened.tree.id())));
        }
        facts
    }

    async fn checksum(&self, opened: &Opened, file: &File) -> String {
        let sum = match file.size() <= SUMMED_AT_ONCE {
            true => self.responder.sha256(&opened.tree, file).await.ok(),
            false => self.responder.known_sha256(file),
        };
        sum.map_or("<a href=\"?chordfs=sha256\" rel=nofollow>Work it out</a>".into(), |sum| {
            format!("<code>{sum}</code>")
        })
    }

    async fn preview(
        &self,
        Opened { tree, .. }: &Opened,
        file: &File,
        name: &[u8],
    ) -> Result<String> {
        let kind = self.responder.types.of(tree, file, name).await?;
        let open = "<p><a href=\"?chordfs=raw\">Open it in the browser</a></p>";
        Ok(match Preview::of_type(&kind) {
            Some(Preview::Picture) => {
                format!("<img class=preview src=\"?chordfs=raw\" alt=\"{}\">", escaped(name))
            }
            Some(Preview::Sound) => {
                "<audio class=preview controls preload=metadata src=\"?chordfs=raw\"></audio>"
                    .into()
            }
            Some(Preview::Video) => {
                "<video class=preview controls preload=metadata src=\"?chordfs=raw\"></video>"
                    .into()
            }
            Some(Preview::Text) => {
                let start =
                    tree.read(file, 0..TEXT_SHOWN, 1).try_collect::<Vec<_>>().await?.concat();
                let text =
                    String::from_utf8_lossy(&start).replace('&', "&amp;").replace('<', "&lt;");
                let more = if file.size() > TEXT_SHOWN {
                    "<p class=note>This is only the start of the file.</p>"
                } else {
                    ""
                };
                format!("{open}<pre class=\"preview card\" tabindex=0>\n{text}</pre>{more}")
            }
            None if kind == "application/pdf" => open.into(),
            None => String::new(),
        })
    }

    async fn entries(
        &self,
        request: &Parts,
        opened: &Opened,
        folder: &Folder,
        times: Option<&Times>,
    ) -> Result<String> {
        let after = parameter(request, "after").map(|cursor| Rank::from_cursor(&cursor));
        let word =
            String::from_utf8_lossy(&parameter(request, "find").unwrap_or_default()).into_owned();
        let page = self
            .responder
            .page_of(&opened.tree, folder, Pager::new(after, &word, PAGE_LEN))
            .await?;
        let (mut rows, mut gallery) = (String::new(), String::new());
        for (Rank { name, .. }, node) in &page.entries {
            let (url, shown, preview) = (url_encoded(name), escaped(name), Preview::of_name(name));
            let (suffix, detail) = match node {
                TreeNode::File(_) if preview == Some(Preview::Picture) => {
                    gallery += &format!(
                        "<li><a href=\"{url}?chordfs=page\"><img loading=lazy decoding=async src=\"{url}\" alt=\"\"><bdi>{shown}</bdi></a>"
                    );
                    continue;
                }
                // A site's pages open as themselves.
                TreeNode::File(file) if name.ends_with(b".html") => ("", size(file.size())),
                TreeNode::File(file) => ("?chordfs=page", size(file.size())),
                TreeNode::Folder(folder) => ("/", size(folder.totals.bytes)),
                TreeNode::Symlink(_) => ("", "symlink".into()),
            };
            let slash = if suffix == "/" { "/" } else { "" };
            let modified =
                async { u64::try_from(times?.attributes_of(name).await.ok()??.seconds).ok() };
            let modified = modified.await.map(day).unwrap_or_default();
            rows += &format!(
                "<tr><td><a href=\"{url}{suffix}\"><bdi>{shown}</bdi>{slash}</a><td>{modified}<td>{detail}\n"
            );
        }
        let mut html = String::new();
        if page.total > PAGE_LEN as u64 || !word.is_empty() {
            html += &format!(
                "<form role=search><input type=hidden name=chordfs value=page>\
                 <input type=search name=find aria-label=\"Find a name\" placeholder=\"Find a name\" value=\"{}\"><button>Find</button></form>",
                escaped(word.as_bytes())
            );
        }
        if !rows.is_empty() {
            let modified = if times.is_some() { "Modified" } else { "" };
            html += &format!(
                "<table class=card><thead><tr><th>Name<th>{modified}<th>Size<tbody>\n{rows}</table>"
            );
        }
        if !gallery.is_empty() {
            html += &format!("<ul class=gallery aria-label=Pictures>{gallery}</ul>");
        }
        Ok(html + &pager(&page, &word))
    }
}

fn pager(page: &Page<TreeNode>, word: &str) -> String {
    let link = |after: &str, text| {
        format!(
            "<a class=button href=\"?chordfs=page&amp;find={}{after}\">{text}</a>",
            url_encoded(word.as_bytes())
        )
    };
    let first = (page.before > 0).then(|| link("", "First page"));
    let next = page
        .next()
        .map(|cursor| link(&format!("&amp;after={}", url_encoded(&cursor)), "Next page"));
    let cut = if page.is_cut { " The folder is too large to list in full." } else { "" };
    match (page.total, first, next) {
        (0, ..) if word.is_empty() => "<p class=note>This folder is empty.</p>".into(),
        (0, ..) => format!("<p class=note>No name in this folder has those letters.{cut}</p>"),
        (_, None, None) if !page.is_cut => String::new(),
        (total, first, next) => format!(
            "<nav class=pager aria-label=Pages>{}<span class=note>{} to {} of {total}.{cut}</span>{}</nav>",
            first.unwrap_or_default(),
            page.before + 1,
            page.before + page.entries.len() as u64,
            next.unwrap_or_default(),
        ),
    }
}

/// What the top of the content is called, as HTML. A folder goes by its name's label, and a file by its file name.
fn top_name(Address { target, path, .. }: &Address, is_folder: bool) -> String {
    let is_top_a_folder = is_folder || !path.is_empty();
    match (&target.subject, target.file_name()) {
        (Subject::Name { label, .. }, _) if is_top_a_folder && target.path.is_empty() => {
            escaped(label.as_str().as_bytes())
        }
        (_, Some(name)) => escaped(name),
        (_, None) => if is_top_a_folder { "Shared folder" } else { "Shared file" }.into(),
    }
}

fn breadcrumbs(names: &[String], has_slash: bool) -> String {
    let [above @ .., last] = names else { return String::new() };
    let link = |(at, name): (usize, &String)| {
        let up = "../".repeat(above.len() - at - usize::from(!has_slash));
        format!("<li><a href=\"./{up}\"><bdi>{name}</bdi></a>")
    };
    match String::from_iter(above.iter().enumerate().map(link)) {
        links if links.is_empty() => links,
        links => format!(
            "<nav aria-label=Breadcrumbs><ol class=crumbs>{links}<li aria-current=page><bdi>{last}</bdi></ol></nav>"
        ),
    }
}

fn day(unix_seconds: u64) -> String {
    let time = date(unix_seconds);
    format!("<time datetime=\"{time}\">{}</time>", &time[..10])
}
