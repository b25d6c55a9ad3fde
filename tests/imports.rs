//! Imports run downward only: no crate has a circle of modules, and `node` keeps to its layers.
//!
//! Only top-level modules count, so the files of one folder may use each other freely.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{TokenStream, TokenTree};
use syn::visit::{self, Visit};

/// The modules of `node`, from the top. Those in one layer may not use each other.
const NODE_LAYERS: &[&[&str]] = &[
    &["node"],
    &["parsers"],
    &["server"],
    &["deprecated"],
    &["client"],
    &["ops"],
    &["folders"],
    &["search", "upkeep"],
    &["replicate"],
    &["fetch"],
    &["directory"],
    &["net"],
    &["roster"],
    &["catalog"],
    &["storage"],
    &["home"],
    &["api", "proto"],
    &["runtime"],
    &["error"],
];

#[test]
fn no_crate_has_a_circle_of_modules() {
    let folders = fs::read_dir(workspace()).unwrap().map(|entry| entry.unwrap().path());
    let libraries = folders.map(|folder| folder.join("src/lib.rs")).filter(|root| root.exists());
    let roots: Vec<_> = libraries.chain([workspace().join("cli/main.rs")]).collect();
    assert!(roots.len() > 1, "no library was found");
    let faults: Vec<_> = roots.iter().flat_map(|root| Crate::read(root).circles()).collect();
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn the_modules_of_node_use_only_those_below_them() {
    let faults = Crate::read(&workspace().join("node/src/lib.rs")).upward(NODE_LAYERS);
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn a_circle_is_found_however_the_import_is_written() {
    let circles = |b: &str| {
        let lib = "mod a; mod b; pub use a::{A, A as Renamed};";
        made_up(&[("lib.rs", lib), ("a.rs", "use crate::b::B;"), ("b/mod.rs", b)]).circles()
    };
    assert_eq!(
        circles("use crate::{a::A, b};"),
        [
            "a.rs: crate::b::B is in the circle a -> b -> a",
            "b/mod.rs: crate::a::A is in the circle b -> a -> b"
        ]
    );
    for import in [
        "use crate::Renamed;",
        "fn f(_: Vec<super::A>) {}",
        "mod inner { fn f() { super::super::a::f() } }",
        "fn f() { assert!(g(S { field: crate::a::X })) }",
        "#[serde(with = \"crate::a\")] struct S;",
        "#[cfg(test)] mod tests; #[cfg(not(test))] use crate::a;",
    ] {
        assert_eq!(circles(import).len(), 2, "{import}");
    }
    for no_import in [
        "/// [`crate::A`]\npub(super) struct B;",
        "mod inner { use super::a; }",
        "#[cfg(test)] mod tests { use crate::a; }",
        "impl B { #[cfg(test)] fn f(_: crate::A) {} }",
    ] {
        assert_eq!(circles(no_import), [""; 0], "{no_import}");
    }
}

#[test]
fn an_item_of_main_and_a_glob_of_the_root_are_found() {
    let main = "mod a { use crate::{Cli, b}; } mod b { use super::*; } struct Cli;";
    assert_eq!(
        made_up(&[("main.rs", main)]).circles(),
        [
            "main.rs: crate::Cli is defined in main.rs, which uses every module",
            "main.rs: crate::* hides which modules are used"
        ]
    );
}

#[test]
fn upward_and_sideways_imports_and_unlisted_modules_are_found() {
    let lib = "mod deprecated { use crate::left; }
        mod left { pub use crate::deprecated::Old; use crate::right::R; }
        mod right { use crate::deprecated::Old; }
        mod stray {}";
    assert_eq!(
        made_up(&[("lib.rs", lib)]).upward(&[&["deprecated"], &["left", "right"]]),
        [
            "lib.rs: the module stray is in no layer",
            "lib.rs: crate::right::R is in right, which is not below left",
            "lib.rs: crate::deprecated::Old is in deprecated, which is not below right"
        ]
    );
}

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A crate of these files, of which the first is its root.
fn made_up(files: &[(&str, &str)]) -> Crate {
    let folder = tempfile::tempdir().unwrap();
    for (name, source) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, source).unwrap();
    }
    Crate::read_in(folder.path(), Path::new(files[0].0))
}

/// What one crate's top-level modules use.
#[derive(Default)]
struct Crate {
    root: PathBuf,
    modules: BTreeSet<String>,
    /// Each name that the root imports, with the first segment of the path that it comes from.
    reexports: BTreeMap<String, String>,
    imports: Vec<Import>,
}

struct Import {
    /// The top-level module that has the import.
    from: String,
    /// The first segment after `crate`.
    name: String,
    /// The file and the whole path, for messages.
    shown: String,
}

impl Crate {
    fn read(root: &Path) -> Self {
        Self::read_in(workspace(), root.strip_prefix(workspace()).unwrap())
    }

    fn read_in(base: &Path, root: &Path) -> Self {
        let mut found = Self { root: root.into(), ..Self::default() };
        let folder = root.parent().unwrap().into();
        Reader { found: &mut found, base, file: root.into(), folder, module: vec![], test: false }
            .read_file();
        found
    }

    /// The top-level module that defines what is imported, unless the root or another crate does.
    fn target<'a>(&'a self, import: &'a Import) -> Option<&'a String> {
        let reexported = || self.modules.get(self.reexports.get(&import.name)?);
        self.modules.get(&import.name).or_else(reexported)
    }

    /// The imports between different modules, as (from, to, import).
    fn edges(&self) -> impl Iterator<Item = (&str, &str, &str)> {
        let edges =
            self.imports.iter().filter_map(|i| Some((&*i.from, &**self.target(i)?, &*i.shown)));
        edges.filter(|(from, to, _)| from != to)
    }

    /// One import for each step of each circle, and the imports that could hide a circle.
    fn circles(&self) -> Vec<String> {
        let mut faults = Vec::new();
        if self.reexports.contains_key("*") {
            faults.push(format!("{}: a glob hides where names come from", self.root.display()));
        }
        for Import { name, shown, .. } in &self.imports {
            let in_root = !self.modules.contains(name) && !self.reexports.contains_key(name);
            if name == "*" {
                faults.push(format!("{shown} hides which modules are used"));
            } else if in_root && self.root.ends_with("main.rs") {
                faults.push(format!("{shown} is defined in main.rs, which uses every module"));
            }
        }
        let mut seen = BTreeSet::new();
        for (from, to, shown) in self.edges().filter(|&(from, to, _)| seen.insert((from, to))) {
            if let Some(back) = self.shortest_way(to, from) {
                faults.push(format!("{shown} is in the circle {from} -> {back}"));
            }
        }
        faults
    }

    fn shortest_way(&self, start: &str, goal: &str) -> Option<String> {
        let (mut queue, mut seen) = (VecDeque::from([(start, start.to_owned())]), BTreeSet::new());
        while let Some((here, way)) = queue.pop_front() {
            if here == goal {
                return Some(way);
            }
            let next = self.edges().filter(|&(from, to, _)| from == here && seen.insert(to));
            queue.extend(next.map(|(_, to, _)| (to, format!("{way} -> {to}"))));
        }
        None
    }

    /// The modules that are in none of `layers`, and the imports that do not go to a lower one.
    fn upward(&self, layers: &[&[&str]]) -> Vec<String> {
        let depth = |module: &str| layers.iter().position(|layer| layer.contains(&module));
        let unlisted = self.modules.iter().filter(|module| depth(module).is_none());
        let upward = self.edges().filter(|(from, to, _)| {
            depth(from).zip(depth(to)).is_some_and(|(from, to)| to <= from)
        });
        unlisted
            .map(|module| format!("{}: the module {module} is in no layer", self.root.display()))
            .chain(
                upward.map(|(from, to, shown)| {
                    format!("{shown} is in {to}, which is not below {from}")
                }),
            )
            .collect()
    }
}

/// Walks one module, and notes its imports in `found`.
struct Reader<'a> {
    found: &'a mut Crate,
    /// What `file` and `folder` are relative to.
    base: &'a Path,
    file: PathBuf,
    /// Where the files of the module's children are.
    folder: PathBuf,
    module: Vec<String>,
    /// Whether the syntax being visited is under `#[cfg(test)]`.
    test: bool,
}

impl Reader<'_> {
    fn read_file(&mut self) {
        let name = self.file.display().to_string();
        let source = fs::read_to_string(self.base.join(&self.file)).expect(&name);
        self.visit_file(&syn::parse_file(&source).expect(&name));
    }

    /// The path from the crate's root, if `path` starts with `crate`, `self` or `super`.
    fn absolute(&self, path: &[String]) -> Option<Vec<String>> {
        let relative = path.iter().take_while(|s| ["crate", "self", "super"].contains(&s.as_str()));
        let (start, rest) = path.split_at(relative.count());
        let ups = start.iter().filter(|segment| *segment == "super").count();
        let kept =
            if start.first()? == "crate" { 0 } else { self.module.len().checked_sub(ups)? };
        Some([&self.module[..kept], rest].concat())
    }

    fn note(&mut self, path: &[String]) {
        if let Some(path) = self.absolute(path).filter(|path| !self.test && !path.is_empty())
            && let Some(from) = self.module.first().cloned()
        {
            let shown = format!("{}: crate::{}", self.file.display(), path.join("::"));
            self.found.imports.push(Import { from, name: path[0].clone(), shown });
        }
    }

    /// Notes the paths among the arguments of a macro or an attribute, which `syn` leaves unparsed.
    fn note_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            if matches!(&token, TokenTree::Punct(punct) if punct.as_char() == ':') {
                colons += 1;
                continue;
            }
            if std::mem::take(&mut colons) != 2 {
                self.note(&std::mem::take(&mut path));
            }
            match token {
                TokenTree::Ident(name) => path.push(name.to_string()),
                TokenTree::Group(group) => self.note_tokens(group.stream()),
                // Serde's attributes name paths in strings.
                TokenTree::Literal(text) => {
                    path = text.to_string().trim_matches('"').split("::").map(Into::into).collect();
                }
                TokenTree::Punct(_) => {}
            }
        }
        self.note(&path);
    }
}

/// Ends the effect of a `#[cfg(test)]` with the piece of syntax that has it.
macro_rules! scopes {
    ($($method:ident($node:ident)),*) => {$(
        fn $method(&mut self, node: &syn::$node) {
            let outer = self.test;
            visit::$method(self, node);
            self.test = outer;
        }
    )*};
}

impl Visit<'_> for Reader<'_> {
    scopes! {
        visit_item(Item), visit_impl_item(ImplItem), visit_trait_item(TraitItem), visit_stmt(Stmt),
        visit_expr(Expr), visit_arm(Arm), visit_variant(Variant), visit_field(Field),
        visit_field_value(FieldValue), visit_field_pat(FieldPat), visit_fn_arg(FnArg)
    }

    /// `syn` visits attributes before the rest of what they are on.
    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        let condition = list.tokens.to_string().replace(' ', "");
        self.test |= list.path.is_ident("cfg")
            && (condition == "test" || condition.starts_with("all(test,"));
        self.note_tokens(list.tokens.clone());
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.note_tokens(call.tokens.clone());
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.note(&path.segments.iter().map(|s| s.ident.to_string()).collect::<Vec<_>>());
        visit::visit_path(self, path);
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        item.attrs.iter().for_each(|attribute| self.visit_attribute(attribute));
        for (path, name) in leaves(&item.tree, &[]) {
            let absolute = self.absolute(&path).unwrap_or_else(|| path.clone());
            let Some(first) = absolute.first().filter(|_| !self.test) else { continue };
            // This is how the paths of an earlier release stay valid.
            let keeps_old_path =
                first == "deprecated" && matches!(item.vis, syn::Visibility::Public(_));
            if self.module.is_empty() {
                self.found.reexports.insert(name, first.clone());
            } else if !keeps_old_path {
                self.note(&path);
            }
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        item.attrs.iter().for_each(|attribute| self.visit_attribute(attribute));
        if self.test {
            return;
        }
        let name = item.ident.to_string();
        let (folder, module) = (self.folder.join(&name), [&self.module[..], &[name]].concat());
        self.found.modules.insert(module[0].clone());
        let file = match item.content {
            Some(_) => self.file.clone(),
            None if self.base.join(&folder).join("mod.rs").exists() => folder.join("mod.rs"),
            None => folder.with_extension("rs"),
        };
        let mut child =
            Reader { found: self.found, base: self.base, file, folder, module, test: false };
        match &item.content {
            Some((_, items)) => items.iter().for_each(|item| child.visit_item(item)),
            None => child.read_file(),
        }
    }
}

/// Each path in a `use` tree, with the name that it is imported as.
fn leaves(tree: &syn::UseTree, prefix: &[String]) -> Vec<(Vec<String>, String)> {
    let to = |last: &dyn ToString| [prefix, &[last.to_string()]].concat();
    match tree {
        syn::UseTree::Path(path) => leaves(&path.tree, &to(&path.ident)),
        syn::UseTree::Group(group) => group.items.iter().flat_map(|t| leaves(t, prefix)).collect(),
        syn::UseTree::Name(leaf) if leaf.ident == "self" => {
            vec![(prefix.to_vec(), prefix[prefix.len() - 1].clone())]
        }
        syn::UseTree::Name(leaf) => vec![(to(&leaf.ident), leaf.ident.to_string())],
        syn::UseTree::Rename(leaf) => vec![(to(&leaf.ident), leaf.rename.to_string())],
        syn::UseTree::Glob(_) => vec![(to(&"*"), "*".into())],
    }
}
