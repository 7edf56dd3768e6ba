"""Separators, quotes, comments, headers and columns."""

import pytest

LINKS = {("ann", "bo"), ("bo", "cy")}
NUMBERS = {("1", "2"), ("2", "3"), ("3", "4")}


@pytest.mark.parametrize(
    "text",
    [
        "ann,bo\nbo,cy",
        "ann;bo\nbo;cy\n",
        "ann\tbo\nbo\tcy\n",
        "ann|bo\nbo|cy\n",
        "ann bo\nbo cy\n",
        "  ann    bo  \n  bo     cy\n",
        "ann\tbo\nbo cy\n",
        "ann , bo\n bo,  cy \n",
        "ann,\tbo\nbo,\tcy\n",
        "source,\ttarget\nann,\tbo\nbo,\tcy\n",
        '"ann","bo"\n"bo" , "cy"\n',
        '"ann" "bo"\n"bo"  cy\n',
        "'ann','bo'\n'bo','cy'\n",
        "ann,bo,\nbo,cy,\n",
        "source,target\nann,bo,\nbo,cy\n",
        "\n\nann,bo\n  \n,\nbo,cy\n\n",
        "# about, this\n% and this\nann,bo\n#struck\n# bo,dee\nbo,cy\n",
        '# an odd " quote\nann,bo\nbo,cy\n',
        "ann bo # old friends\nbo cy\n",
        "ann bo {}\nbo cy {'weight': 2, 'kind': 'work'}\n",
        "ann,bo,{'a': 1, 'b': 2}\nbo,cy,{}\n",
        "ann,bo,3\nbo,cy,1\n",
        "ann bo 0.5\nbo cy\n",
        "ann;bo;0,5\nbo;cy;1,25\n",
        "ann,bo,friend\nbo,cy,friend\n",
        "ann bo 2024-01-31 10:00:00\nbo cy 2024-02-01 11:00:00\n",
        "sep=;\nann;bo\nbo;cy\n",
        "Calls in May\n\nsource,target\nann,bo\nbo,cy\n",
        "Calls from A to B\nsource target\nann bo\nbo cy\n",
        "Calls,,\nExported:,today,\nfrom,to,n\nann,bo,1\nbo,cy,2\n",
        "Who,,Values\nSource,Target,Weight\nann,bo,1\nbo,cy,2\n",
        "source,target\nann,bo\nsource,target\nbo,cy\n",
        'source,target,note\nann,bo,"two\nlines, and\n# more"\nbo,cy,\n',
        "employee,manager\nann,bo\nbo,cy\n",
        "since,mentor,pupil\n31 Jan 2024,ann,bo\n2 Feb 2024,bo,cy\n",
        ",giver,taker,weight\n0,ann,bo,1\n1,bo,cy,1\n",
    ],
)
def test_spellings_of_one_graph(load, text):
    assert load(text).links == LINKS


@pytest.mark.parametrize(
    "header",
    [
        "Id,Source,Type,Target",
        "jobs,:START_ID,:TYPE,:END_ID",
        "jobs,personId:START_ID(Person),:TYPE,:END_ID(Person)",
        "~id,~from,~label,~to",
        "#score,node1,node1_string_id,node2",
        "combined,protein1,fusion,protein2",
        "timestamp,caller,duration,callee",
        "cell,Calling Number,zone,Called Number",
        "cell,A_NUMBER,zone,B_NUMBER",
        "timestamp,sender,size,recipient",
        "# timestamp,src,size,dst",
        "k,FromNodeId,m,ToNodeId",
        "k, user_a,m,user_b",
        "start,caller,end,callee",
        "Date,Disease ID,Disease Name,Gene ID",
    ],
)
def test_usual_headers_wherever_they_stand(load, header):
    assert load(f"{header}\n10,ann,7,bo\n20,bo,8,cy\n").links == LINKS


@pytest.mark.parametrize(
    "first",
    ["x,c", "x,y", "a,b", "u,v", "alice,bob", "user1,user2", "node1,node2", "NA,null", "user_x,c"],
)
def test_a_first_row_of_ids_is_a_link(load, first):
    loaded = load(f"{first}\nuser3,node3\ny,c\n")
    assert len(loaded.links) == 3
    assert loaded.report.options["header"] is False


@pytest.mark.parametrize("header", ["u,v", "giver,taker", "V1,V2"])
def test_words_above_numbers_are_a_header_with_a_note(load, header):
    loaded = load(f"{header}\n1,2\n2,3\n3,4\n")
    assert loaded.links == NUMBERS
    assert "line 1 was read as a header" in loaded.notes


@pytest.mark.parametrize("comment", ["# my small graph", "# first row weight", "#nodes 4 3"])
def test_a_remark_is_no_header(load, comment):
    loaded = load(f"{comment}\n1 2 7\n2 3 8\n3 4 9\n")
    assert (loaded.links, loaded.report.options["header"]) == (NUMBERS, False)


def test_columns_may_be_named_from_a_comment(load):
    assert load("# k p q\n9 1 2\n9 2 3\n9 3 4\n", columns=("p", "q")).links == NUMBERS


def test_an_empty_weight_does_not_make_a_header(load):
    assert ("dee", "eve") in load("dee,eve,call,\nann,bo,text,1\nbo,cy,text,2\n").links


def test_the_header_option_settles_it(load):
    assert load("foo,bar\nann,bo\nbo,cy\n", header=True).links == LINKS
    assert load("# p q\n1 2\n2 3\n3 4\n", header=True).links == NUMBERS
    assert load("from,to\n", header=False).links == {("from", "to")}


@pytest.mark.parametrize(
    ("text", "link"),
    [
        ("007,7", ("007", "7")),
        ("x,c#1", ("c#1", "x")),
        ("Ann Lee,NA", ("Ann Lee", "NA")),
        ('"Lee, Ann","the ""Boss"""', ("Lee, Ann", 'the "Boss"')),
        ("Lee, Ann;Chen, Bo", ("Chen, Bo", "Lee, Ann")),
        ("Lee, Ann\tChen; Bo", ("Chen; Bo", "Lee, Ann")),
        ('"Al" Lee\tbo', ('"Al" Lee', "bo")),
        ("O'Neil,5'10\"", ("5'10\"", "O'Neil")),
        ('"#tag",ann', ("#tag", "ann")),
        ("x,e\u0301\u00a0", ("x", "é")),
        ("PAR1\tBZh9", ("BZh9", "PAR1")),
    ],
)
def test_ids_are_kept_whole(load, text, link):
    assert load(text).links == {link}


@pytest.mark.parametrize(
    ("text", "words", "options", "links"),
    [
        ("a|1,b|2\n", "separator", {"separator": "comma"}, {("a|1", "b|2")}),
        ("1 2 0,5\n", "separator", {"separator": "space", "columns": (1, 2)}, {("1", "2")}),
        ("#tag,ann\n", "comments", {"comments": False}, {("#tag", "ann")}),
        ("ann,bo\n#ann,cy\nbo,cy\n", "line 2", {"comments": True}, LINKS),
        ("1,2\n#tag,2\n", "line 2", {"comments": False}, {("1", "2"), ("#tag", "2")}),
        ("x,y\nsource,target\nann,bo\nbo,cy\n", "header", {"header": True}, LINKS),
        ("ann,knows,bo\nbo,knows,cy\n", "columns", {"columns": (1, 3)}, LINKS),
        ("18,1,2\n37,2,3\n126,3,4\n", "columns", {"columns": (2, 3)}, NUMBERS),
        ("1700000000,ann,bo\n1700000009,bo,cy\n", "Unix times", {"columns": (2, 3)}, LINKS),
        ("2024-01-31,ann,bo\n2024-01-31,bo,cy\n", "1 (times)", {"columns": (2, 3)}, LINKS),
        ("p,q,r\n9,1,2\n9,2,3\n9,3,4\n", "1 p (whole", {"columns": ("Q", "r")}, NUMBERS),
        ("src,dst,from,to\na,b,ann,bo\na,b,bo,cy\n", "3 from", {"columns": (3, "to")}, LINKS),
        ("ann bo\nbo cy ann\n", "adjlist", {"format": "adjlist"}, LINKS),
    ],
)
def test_an_unclear_file_is_refused_until_an_option_says(
    load, refusal, text, words, options, links
):
    assert words in refusal(text)
    assert load(text, **options).links == links


@pytest.mark.parametrize(
    "text",
    [
        "timestamp,user\n18,ann\n37,bo\n",
        "1700000000,5\n1700000100,6\n",
        "2024-01-31,ann\n2024-02-01,bo\n",
        "from,to,room\n2024-01-01,2024-01-02,7\n",
        "0,1,1\n1,0,1\n1,1,0\n",
        "Id,Label\n1,ann\n2,bo\n",
    ],
)
def test_times_and_other_tables_are_not_taken_for_links(refusal, text):
    assert "`columns`" in refusal(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "the file is empty"),
        ("\n \n", "the file is empty"),
        ("source,target\n", "only a header"),
        ("# nothing\n", "only comments"),
        ("x,\n", "line 1, column 2: the id is missing"),
        ("x,\ny,\n", "line 1, column 2: the id is missing"),
        ("x\ny\n", "line 1: the second id is missing"),
        ("A title\nx,c\ny,c\n", "set `title` to 1"),
        ("x,c\n\n# note\ny\nz,c\n", "line 4, column 2: the id is missing"),
        ("x,c\ny, \n", "line 2"),
        ("x,c\ny,\u00a0\n", "line 2"),
        ('x,c\n"",c\n', "line 2"),
        ("source,target\nx,c\nLee, Ann,c\n", "line 3: 3 fields"),
        ('x,c\n"y,c\nz,c\n"w",c\n', "line 2: a quote"),
        ('x,c\n"y"z,c\n', "line 2: a quote"),
        ('{"eve": [], "fay": []}\n', "JSON"),
        ("(1, 2)\n(2, 3)\n", "brackets"),
        ("digraph g {\n a -> b\n}\n", "DOT"),
    ],
)
def test_errors_name_cause_and_line(refusal, text, words):
    assert words in refusal(text)


def test_a_wrong_column_lists_the_right_ones(refusal):
    text = "caller,callee\nann,bo\n"
    assert "no column is named calee. The columns are 1 caller" in refusal(
        text, columns=("caller", "calee")
    )
    assert "there is no column 3" in refusal(text, columns=(1, 3))
    assert "one column twice" in refusal(text, columns=(1, "caller"))


def test_bad_rows_are_skipped_and_counted_on_request(load):
    loaded = load('source,target\nann,bo\ndee,\n"eve,fay\na,b,c\nbo,cy\n', skip_bad_rows=True)
    assert loaded.links == LINKS
    assert loaded.nodes == {"ann", "bo", "cy"}
    assert (loaded.report.rows, loaded.report.skipped_rows) == (5, 3)
    assert "line 3" in loaded.notes


def test_a_file_of_nothing_but_bad_rows_is_refused(refusal):
    assert "all its 2 rows are bad" in refusal("a,b\nc,d\n", ids="integer", skip_bad_rows=True)


def test_line_numbers_hold_across_blocks(refusal, small_blocks):
    rows = "".join(f"{n},{n + 1}\r\n" + "\r\n" * (n % 50 == 0) for n in range(300))
    assert "line 307," in refusal(rows + "7,seven\r\n1,2\r\n", ids="integer")
    assert "line 307," in refusal(rows + "7")


def test_comments_may_fill_whole_blocks(load, small_blocks):
    assert load("# licence text\n" * 100 + "ann,bo\nbo,cy\n").links == LINKS
